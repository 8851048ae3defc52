"""The effective sample size of a chain of topologies (Magee 2021, chapter 4 and appendix C)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxbd.diagnostics.autoregression import autoregressive_ess
from jaxbd.diagnostics.tree_space import classical_scaling, distance_matrix
from jaxbd.errors import InputError
from jaxbd.formats.text import blaming
from jaxbd.formats.tree_chains import read_chains
from jaxbd.trees.frechet import FEWEST_PAIRS, frechet_ess
from jaxbd.trees.splits import Topologies

DEFAULT = "frechet_correlation"
MOST_IN_MATRIX = 5000
"""Distinct topologies, for the measures that need every distance."""
ALL_REFERENCES_UP_TO, REFERENCES = 10_000, 1000
_LAGS_FITTED, _RESAMPLES, _ALPHA = 100, 1000, 0.05


def tree_ess(
    chains: Any,
    *,
    method: str = DEFAULT,
    rooted: bool | None = None,
    burnin: float = 0.0,
    seed: int = 0,
) -> np.ndarray:
    """How many independent trees each chain is worth, by Robinson-Foulds distance.

    Args:
        chains: A list of chains, or one chain. A chain is the path of a tree log, its text, or a
            list of trees: `Tree`s, Newick strings, or those of another library.
        method: "frechet_correlation", "median_pseudo", "min_pseudo", "approximate",
            "split_frequency", "folded_rank_medoid", "total_distance", "cmds",
            "jump_distance_bootstrap" or "jump_distance_bootstrap_unsmoothed". The thesis's
            spelling, such as "medianPseudoESS", works too.
        rooted: Compare clades, or else the splits of the unrooted trees. By default trees are
            rooted if each chain's first has two branches at its root and is not marked `[&U]`.
        burnin: The fraction of each chain to drop from its start.
        seed: For the two bootstrap measures.

    Returns:
        One value for each chain. A chain that stays on one topology has 1.
    """
    name = method_name(method)
    trees = read_chains(chains, burnin=burnin, rooted=rooted)
    for note in trees.notes:
        warnings.warn(note, stacklevel=2)
    values = []
    for place, chain in zip(trees.names, trees.chains, strict=True):
        with blaming(place):
            values.append(Measures(chain, seed).value(name))
    return np.array(values)


def method_name(given: str) -> str:
    def bare(name: str) -> str:
        return name.removesuffix("ESS").lower().replace("_", "").replace("medioid", "medoid")

    for name in METHODS:
        if bare(name) == bare(str(given)):
            return name
    raise InputError(f"method (--method) must be one of {', '.join(METHODS)}; not {given!r}.")


class Measures:
    """The measures of one chain, which share what they can."""

    def __init__(self, chain: Topologies, seed: int = 0) -> None:
        self.chain, self.seed, self.n = chain, seed, len(chain)

    def value(self, name: str) -> float:
        return 1.0 if len(self.chain.counts) == 1 else float(METHODS[name](self))

    @cached_property
    def pseudo(self) -> np.ndarray:
        """The ESS of the distance to each reference tree."""
        references = self.chain.index
        if len(self.chain.counts) * self.n > ALL_REFERENCES_UP_TO**2:
            references = references[np.linspace(0, self.n - 1, REFERENCES).astype(int)]
            warnings.warn(
                f"The pseudo-ESS of {self.n:,} trees takes {REFERENCES:,} evenly spaced ones as "
                "references, not all. Its minimum may be a little too high.",
                stacklevel=2,
            )
        distinct, which = np.unique(references, return_inverse=True)
        blocks = self.chain.distances_to_chain(distinct)
        return np.concatenate([autoregressive_ess(block) for block in blocks])[which]

    def approximate(self) -> float:
        """Lanfear et al. (2016): the lag at which squared distances level off."""
        n, lags = self.n, np.arange(1, min(_LAGS_FITTED, self.n - 1) + 1)
        squares = self.chain.squares_at_lags(1, lags[-1] + 1)

        def fit(log_time: float) -> tuple[float, float]:
            curve = -np.expm1(-lags / np.exp(log_time))
            height = curve @ squares / (curve @ curve)
            return np.sum((height * curve - squares) ** 2), height

        near = min(np.linspace(-3, 12, 61), key=lambda at: fit(at)[0])
        best = minimize_scalar(lambda at: fit(at)[0], bounds=(near - 0.25, near + 0.25))
        level = np.append(squares, np.inf) >= (1 - _ALPHA) * fit(best.x)[1]
        reach, top = int(level.argmax()) + 1, squares.max()
        close = np.sum(((n - lags) * squares)[: reach - 1])
        return 1 / (1 - (2 * close + (n - reach + 1) * (n - reach) * top) / (n**2 * top))

    def split_frequency(self) -> float:
        """Lugsail batch means (Vats and Knudson 2021), summed over the splits."""
        chain, n = self.chain, self.n
        mean = chain.probabilities

        def limiting_variance(size: int) -> float:
            count = n // size
            batch = np.arange(count * size) // size
            shares = np.full(len(batch), 1 / size), (batch, chain.index[: len(batch)])
            means = csr_array(shares, (count, len(chain.counts))) @ chain.holds
            squares = np.sum(means.data**2) - 2 * np.sum(means @ mean) + count * (mean @ mean)
            return size / (count - 1) * squares

        size = int(np.sqrt(n))
        variance = 2 * limiting_variance(size) - limiting_variance(size // 3)
        return n * n / (n - 1) * (mean @ (1 - mean)) / variance if variance > 0 else n

    def total_distance(self) -> float:
        return autoregressive_ess(self.chain.total_distances()[self.chain.index])[0]

    def folded_rank_medoid(self) -> float:
        totals = self.chain.total_distances()
        blocks = self.chain.distances_to_chain(np.flatnonzero(totals == totals.min()))
        ranks = (rankdata(block.astype(float), axis=1) for block in blocks)
        return min(autoregressive_ess(ndtri((r - 0.375) / (self.n - 0.25))).min() for r in ranks)

    @cached_property
    def matrix(self) -> np.ndarray:
        if (count := len(self.chain.counts)) > MOST_IN_MATRIX:
            raise InputError(
                f"This measure needs the distance between every two of {count:,} topologies, and "
                f"the limit is {MOST_IN_MATRIX:,}. Thin the chain, or use {DEFAULT}."
            )
        return distance_matrix(self.chain, np.arange(count))

    def cmds(self) -> float:
        points = classical_scaling(self.matrix**2, self.chain.counts, 1)
        return autoregressive_ess(points[self.chain.index, 0])[0]

    @cached_property
    def _jumps(self) -> tuple[np.ndarray, float]:
        """The greatest median distance up to each lag from 0, as far as it passes the threshold
        that independent trees set; and that threshold."""
        index, random = self.chain.index, np.random.default_rng(self.seed)
        shuffled = (random.choice(index, self.n) for _ in range(_RESAMPLES))
        medians = [np.median(self.matrix[each[:-1], each[1:]]) for each in shuffled]
        threshold, curve = float(np.quantile(medians, _ALPHA)), [0.0]
        while curve[-1] <= threshold and (lag := len(curve)) < self.n - FEWEST_PAIRS:
            curve.append(max(curve[-1], np.median(self.matrix[index[:-lag], index[lag:]])))
        return np.array(curve), threshold

    def jump_distance(self, *, smoothed: bool) -> float:
        curve, threshold = self._jumps
        if curve[-1] <= threshold:
            return 1.0
        if not smoothed or len(curve) == 2:
            return self.n / (len(curve) - 1)
        return self.n / max(np.interp(threshold, *np.unique(curve, return_index=True)), 1)


METHODS: dict[str, Callable[[Measures], Any]] = {
    DEFAULT: lambda measures: frechet_ess(measures.chain),
    "median_pseudo": lambda measures: np.median(measures.pseudo),
    "min_pseudo": lambda measures: measures.pseudo.min(),
    "approximate": Measures.approximate,
    "split_frequency": Measures.split_frequency,
    "folded_rank_medoid": Measures.folded_rank_medoid,
    "total_distance": Measures.total_distance,
    "cmds": Measures.cmds,
    "jump_distance_bootstrap": lambda measures: measures.jump_distance(smoothed=True),
    "jump_distance_bootstrap_unsmoothed": lambda measures: measures.jump_distance(smoothed=False),
}
