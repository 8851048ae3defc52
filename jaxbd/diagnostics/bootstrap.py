"""`jaxbd.diversity_test`: diversity dependence against constant rates, by parametric bootstrap."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.checkpoint import stage
from jaxbd.inference.maximize import maximize, maximize_each
from jaxbd.inference.sample import check_counts, progress_bar
from jaxbd.models.diversity import DiversityModel
from jaxbd.processes.diversity.rates import round_up
from jaxbd.trees.tree import Tree


@dataclass(frozen=True, kw_only=True)
class DiversityTest:
    """The likelihood-ratio test of Etienne et al. (2016).

    Attributes:
        statistic: Twice the gain in log likelihood over constant rates.
        simulated: The same for each tree drawn from the fitted constant rates.
        constant_rates: Those rates.
        unconverged: The simulated trees whose fits did not come to rest. They are kept.
    """

    statistic: float
    simulated: np.ndarray
    constant_rates: dict[str, float]
    unconverged: int

    @property
    def p_value(self) -> float:
        # Fits stop a little short, so a tie, as at zero, is judged with some slack.
        return float(
            (1 + np.sum(self.simulated >= self.statistic - 1e-6)) / (1 + len(self.simulated))
        )

    @property
    def aic_false_alarms(self) -> float:
        """The share of the constant-rate trees for which AIC prefers diversity dependence."""
        return float(np.mean(self.simulated > 2))

    def __repr__(self) -> str:
        return (
            f"Twice the gain over constant rates is {self.statistic:.2f}: p = {self.p_value:.3g}, "
            f"among {len(self.simulated)} simulated trees ({self.unconverged} unconverged)."
        )


def diversity_test(
    model: DiversityModel,
    tree: Tree,
    *,
    replicates: int = 999,
    seed: int = 0,
    starts: int = 8,
    progress: bool = True,
) -> DiversityTest:
    """Test whether a capacity explains a tree better than it does trees that grew without one.

    AIC and the χ² distribution favour diversity dependence falsely, because a capacity can always
    be fitted to the size that a clade happens to have. So both models are fitted, in batches, to
    trees of the same age that are drawn from the best constant rates.

    Args:
        model: From `jaxbd.diversity_model`, with a capacity to estimate.
        replicates: How many trees to draw. The smallest p-value is one over one more.
        starts: For each fit.
        progress: Show a progress bar on a terminal or in a notebook.
    """
    check_counts(0, seed=seed)
    check_counts(1, replicates=replicates, starts=starts)
    check_testable(model)
    with jax.enable_x64(True), progress_bar(progress) as report:
        report("fitting constant rates", 0, replicates + 1)
        model = model.settled(tree)
        model = replace(model, options=model.options | {"age": model.age(tree)})
        null = model.without_limit()
        rates = maximize(null, tree, level=None).estimates
        drawn = null.process(tree, rates).sample(jax.random.key(seed), (replicates,))
        # The tree itself goes through the same fits as the others.
        trees = [tree, *drawn.unstack()]
        gains, converged, done = np.zeros(len(trees)), np.zeros(len(trees), bool), 0
        for rows, batch in _by_size(trees):
            report("fitting simulated trees", done, len(trees))
            limited, free = (
                stage(partial(maximize_each, each, batch, seed=seed, starts=starts))
                for each in (model, null)
            )
            gains[rows] = limited.log_likelihood - free.log_likelihood
            converged[rows] = limited.converged & free.converged
            done += len(rows)
    # A fit that failed outright must not count as a small statistic.
    statistics = np.where(np.isfinite(gains), 2 * gains.clip(0), np.inf)
    if not np.isfinite(statistics[0]):
        raise InputError("The tree is impossible at every start. Give priors on plausible values.")
    if (~converged).mean() > 0.05:
        warnings.warn(
            f"{np.sum(~converged)} of {len(trees)} fits did not come to rest, so the p-value is "
            "unsure. Raise starts or the truncation, or fix the death rate.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return DiversityTest(
        statistic=float(statistics[0]),
        simulated=statistics[1:],
        constant_rates={name: float((null.priors | rates)[name]) for name in ("birth", "death")},
        unconverged=int(np.sum(~converged[1:])),
    )


def check_testable(model: DiversityModel) -> None:
    if not isinstance(model, DiversityModel):
        raise InputError("The test takes a model from jaxbd.diversity_model.")
    if any(np.isscalar(model.priors.get(name)) for name in ("birth", "capacity")):
        raise InputError("The bootstrap test estimates birth and the capacity. Fix neither.")
    if model.options.get("condition") == "none":
        raise InputError(
            "The bootstrap draws clades that survived, so its fits must be conditioned on that. "
            "Use the condition 'sampled'."
        )


def _by_size(trees: list[Tree]) -> list[tuple[np.ndarray, Tree]]:
    """Sizes that double, since a large tree's fit costs far more and each size is compiled."""
    tips = np.array([tree.num_tips for tree in trees])
    smallest = int(round_up(max(32, 1.2 * tips[0])) / 1.2)
    limits = smallest * 2 ** np.ceil(np.log2(tips / smallest)).clip(0).astype(int)
    batches = []
    for limit in np.unique(limits):
        rows = np.flatnonzero(limits == limit)
        batch = Tree.stack([trees[row] for row in rows])
        spare = [(0, 0), (0, 2 * limit - 1 - batch.ages.shape[1])]
        ages, kinds = np.pad(batch.ages, spare), np.pad(batch.kinds, spare)
        parents = np.pad(batch.parents, spare, constant_values=-1)
        batches.append(
            (rows, Tree(ages, parents, kinds, batch.origin, batch.tolerance, batch.overflow))
        )
    return batches
