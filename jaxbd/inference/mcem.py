"""`jaxbd.mcem`: maximum likelihood by Monte Carlo EM over complete trees (EMPHASIS)."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtri, softmax

from jaxbd.distributions import arguments
from jaxbd.distributions.diversity_scoring import Settings, check_extant_only, examine_tree
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.inference.augmentation import BLOCK, Augmenter, Sample
from jaxbd.inference.basis import Basis, digest_of
from jaxbd.inference.chart import Chart
from jaxbd.inference.climb import Climber
from jaxbd.inference.louis import louis
from jaxbd.inference.maximize import check_level
from jaxbd.inference.sample import check_counts
from jaxbd.inference.tempering import effective_size
from jaxbd.text import aligned
from jaxbd.trees.tree import Array, Tree

PILOT_SIZE, PILOT_ITERATIONS, PILOT_POINTS, PILOT_REPEATS = 100, 20, 10, 10
CHEBYSHEV = 4.5
"""The L of the stopping rule: noise stays within L standard deviations 95% of the time."""
LEVEL_SLOPE = 0.01
MOST_ITERATIONS, MOST_CLOSINGS = 200, 12
SURE_ERRORS = 0.1
"""The last sample grows if the standard errors are less sure than this."""
MARGIN = 0.1
"""How far from a boundary trees are drawn. With no extinction none would show what some does."""


@dataclass(frozen=True, kw_only=True)
class McemFit:
    """A maximum of the likelihood, without a condition on survival.

    Attributes:
        standard_errors: From the observed information (Louis's identity), and including the
            Monte Carlo errors. They are NaN on a boundary, and inf where there is no information.
        monte_carlo_errors: How far the estimates may be from the exact maximum.
        error_precision: The relative Monte Carlo error of the least sure standard error.
        intervals: The estimates plus and minus a normal quantile times those, cut at zero.
        log_likelihood: The log of the mean importance weight, with `log_likelihood_error`.
        draws: The complete trees of the last sample, and `effective_draws` what they are worth.
        pilot_draws: The effective size that the pilot study asked of each iteration.
        tolerance: The change in log likelihood below which the iterations stopped.
        path: Each parameter through the pilot and the iterations.
        species: Histories of the number of species given the tree, as (history, age).
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    monte_carlo_errors: dict[str, float]
    error_precision: float
    intervals: dict[str, np.ndarray]
    on_boundary: dict[str, bool]
    level: float
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    draws: int
    effective_draws: float
    pilot_draws: int
    tolerance: float
    path: dict[str, np.ndarray]
    ages: np.ndarray
    species: np.ndarray
    basis: tuple[Basis, ...]
    cpu_seconds: float
    compile_seconds: float

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        head = f"log likelihood {self.log_likelihood:.3f} ± {self.log_likelihood_error:.3f}"
        head += f", AIC {self.aic:.2f}" + ("" if self.converged else " (not converged)")
        columns = self.estimates, self.standard_errors, self.monte_carlo_errors
        rows = [[name, *(f"{each[name]:.4g}" for each in columns)] for name in self.estimates]
        return f"{head}\n{aligned([['', 'estimate', 'error', 'of it Monte Carlo'], *rows])}"


def mcem(
    rates: Callable[[dict[str, Array], Array, Array, Array], tuple[Array, Array]],
    tree: Tree,
    initial: Mapping[str, float],
    *,
    signed: Sequence[str] = (),
    rho: float = 1,
    missing: int = 0,
    start: str = "crown",
    age: float | None = None,
    seed: int = 0,
    accuracy: float = 0.01,
    effective_draws: int = 8000,
    max_draws: int = 100_000,
    level: float = 0.95,
) -> McemFit:
    """Fit rates that have no exact likelihood, by adding the extinct species to a tree at random.

    Like any EM it finds the maximum nearest to `initial`, so try more than one.

    Args:
        rates: A JAX function `(parameters, age, species, phylodiversity) -> (birth, death)` of
            single numbers. `parameters` is a dictionary, and `phylodiversity` the total length of
            the branches that join the species then alive to the start of the process.
        initial: A starting value for each parameter, under which the tree is possible.
        signed: The parameters that may be negative. The others are positive.
        rho, missing, start: As for `DiversityDependentBirthDeath`.
        age: When the process starts. By default the root's age, or a stem's origin.
        accuracy: The noise allowed in one iteration's change of log likelihood. The pilot study
            turns it into a sample size and a tolerance.
        effective_draws: The least effective size of the last sample.
        max_draws: The most complete trees in one sample, however uneven their weights.
        level: The confidence level of the intervals.

    Warns:
        ConvergenceWarning: If the weights collapsed, or the estimates did not settle.
    """
    check_counts(0, seed=seed)
    check_counts(BLOCK, effective_draws=effective_draws)
    check_counts(effective_draws, max_draws=max_draws)
    check_level(level)
    if not accuracy > 0:
        raise InputError(f"accuracy must be positive, not {accuracy!r}.")
    settings, age = _check_tree(tree, rho, missing, start, age)
    chart, names = _chart(initial, signed), list(initial)
    began, random = time.process_time(), np.random.default_rng(seed)

    def of_position(position: Array, *state: Array) -> tuple[Array, ...]:
        values = [jnp.exp(z) if b else z for z, b in zip(position, chart.bounded, strict=True)]
        found = rates(dict(zip(names, values, strict=True)), *state)
        if not isinstance(found, tuple | list) or [*map(jnp.shape, found)] != [(), ()]:
            raise InputError("rates must return two single numbers: the birth and the death rate.")
        return tuple(jnp.asarray(rate, float) for rate in found)

    with jax.enable_x64(True):
        source = Augmenter(of_position, len(names), tree, age, settings, random)
        search = _Search(source, chart, max_draws)
        size, tolerance = search.pilot(accuracy)
        stopped = search.iterate(size, tolerance)
        first, last = min(max(size, 1000), effective_draws), effective_draws
        for _ in range(2):
            sample, settled = search.close(first, last)
            point = chart.fold(search.path[-1])
            position, held = chart.position(point), chart.bounded & (np.sin(2 * point) < 2e-3)
            statistical, noise, unsure = louis(sample, position, ~held)
            if unsure <= SURE_ERRORS or len(sample.log_offsets) > max_draws / 2:
                break
            first = last = int(min(1.2 * last * (unsure / SURE_ERRORS) ** 2, 4 * last, max_draws))
        log_weights = sample.weigh(position)[0]
        log_likelihood, error = sample.log_likelihood(position)
        ages = np.unique(np.append(source.cells.young, age))[::-1]
        species = sample.species(
            random.choice(len(log_weights), 1000, p=softmax(log_weights)), ages
        )

    def natural(points: np.ndarray) -> np.ndarray:
        positions = chart.position(points)
        return np.exp(positions, where=chart.bounded, out=positions)

    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(names, values, strict=True))

    estimates = np.where(held, np.where(point < 1, 0, np.inf), natural(point))
    unit = np.where(chart.bounded, natural(point), 1)
    errors, worth = unit * np.hypot(statistical, noise), effective_size(log_weights)
    ends = estimates + np.outer([-1, 1], ndtri((1 + level) / 2) * errors)
    collapsed = worth < effective_draws / 4
    _warn(stopped and settled, worth if collapsed else None, len(log_weights), unsure)
    compiling = source.compile_seconds + search.climb.compile_seconds
    normalisation = ", ".join(filter(None, [settings.normalisation, "oriented"]))
    return McemFit(
        estimates=by_name(estimates.tolist()),
        standard_errors=by_name(errors.tolist()),
        monte_carlo_errors=by_name((unit * noise).tolist()),
        error_precision=unsure,
        intervals=by_name(np.where(chart.bounded, ends.clip(0), ends).T),
        on_boundary=by_name(held.tolist()),
        level=level,
        log_likelihood=float(log_likelihood),
        log_likelihood_error=float(error),
        converged=stopped and settled and not collapsed,
        draws=len(log_weights),
        effective_draws=worth,
        pilot_draws=size,
        tolerance=tolerance,
        path=by_name(natural(np.array(search.path)).T),
        ages=ages,
        species=species,
        basis=(Basis(digest_of(tree), f"{start}, none", normalisation),),
        cpu_seconds=time.process_time() - began - compiling,
        compile_seconds=compiling,
    )


class _Search:
    """Its path is in the chart's coordinates."""

    def __init__(self, source: Augmenter, chart: Chart, max_draws: int) -> None:
        self.source, self.chart, self.max_draws, self.climb = source, chart, max_draws, Climber()
        self.path = [chart.locate(chart.centre)]

    def expect(self, point: np.ndarray, size: float) -> Sample:
        position = self.chart.position(point)
        sample = self.source.draw(position, size, min(self.max_draws, int(50 * size)))
        if sample.log_likelihood(position)[0] == -np.inf:
            raise InputError(
                "No complete tree is possible at these values of the parameters. Give initial "
                "ones whose rates are finite and not negative, and let the clade reach its size."
            )
        return sample

    def maximise(self, sample: Sample, point: np.ndarray) -> np.ndarray:
        """The M step, for a sample that was drawn at this point."""
        weights = softmax(sample.weigh(self.chart.position(point))[0])
        used = weights > 0

        def expectation(position: np.ndarray) -> tuple[float, np.ndarray]:
            values, grads = sample.densities(position)
            return weights[used] @ values[used], weights @ grads

        found = self._climb(expectation, point, 1e-4)
        inside = self._inside(found)
        return inside if expectation(self.chart.position(inside))[0] > -np.inf else found

    def gain(self, sample: Sample, before: np.ndarray, after: np.ndarray) -> float:
        """The change in log likelihood, from a sample that was drawn at its end."""
        low, high = (sample.log_likelihood(self.chart.position(p))[0] for p in (before, after))
        return high - low

    def pilot(self, accuracy: float) -> tuple[int, float]:
        """The sample size and tolerance of Chan and Ledolter (1995). Near the maximum the noise in
        an iteration's gain falls as one over the size."""
        for _ in range(PILOT_ITERATIONS):
            self.path.append(self.maximise(self.expect(self.path[-1], PILOT_SIZE), self.path[-1]))

        def one_gain(before: np.ndarray) -> float:
            after = self.maximise(self.expect(before, PILOT_SIZE), before)
            return self.gain(self.expect(after, PILOT_SIZE), before, after)

        gains = [[one_gain(p) for _ in range(PILOT_REPEATS)] for p in self.path[-PILOT_POINTS:]]
        spread = np.sqrt(np.var(np.clip(gains, -10, 10), axis=1, ddof=1).mean())
        size = int(np.clip(np.ceil(PILOT_SIZE * spread / accuracy), PILOT_SIZE, self.max_draws))
        return size, float(max(2 * CHEBYSHEV * PILOT_SIZE * spread / size, 1e-4))

    def iterate(self, size: int, tolerance: float) -> bool:
        sample = self.expect(self.path[-1], size)
        for _ in range(MOST_ITERATIONS):
            self.path.append(self.maximise(sample, self.path[-1]))
            sample = self.expect(self.path[-1], size)
            if abs(self.gain(sample, *self.path[-2:])) < tolerance:
                return True
        return False

    def close(self, first_size: int, last_size: int) -> tuple[Sample, bool]:
        """EM crawls when much is missing, so a small step does not mean that the maximum is near.
        The limit of iterating on one sample, reweighted each time, is the maximum of its mean
        weight (Geyer 1994). Go there, and draw anew, until the weights there are still even."""
        size = first_size
        for turn in range(MOST_CLOSINGS):
            size = last_size if turn == MOST_CLOSINGS - 1 else size
            anchor = self._inside(self.path[-1])
            sample = self.expect(anchor, size)
            worth = effective_size(sample.weigh(self.chart.position(anchor))[0])

            def likelihood(
                position: np.ndarray, sample: Sample = sample, worth: float = worth
            ) -> Any:
                log_weights, grads = sample.weigh(position)
                if effective_size(log_weights) < worth / 5:
                    return -np.inf, 0 * position
                return logsumexp(log_weights), softmax(log_weights) @ grads

            # The last maximum may lie on a kink, which no climb can leave if it starts there.
            nearby = anchor + 2e-3 * np.cos(2.0 * np.arange(len(anchor)) + turn)
            usable = likelihood(self.chart.position(nearby))[0] > -np.inf
            self.path.append(self._climb(likelihood, nearby if usable else anchor, 1e-7))
            if effective_size(sample.weigh(self.chart.position(self.path[-1]))[0]) > 0.7 * worth:
                if size == last_size:
                    self.path[-1] = self._along_kink(likelihood, self.path[-1])
                    return sample, True
                size = last_size
        return sample, False

    def _along_kink(self, objective: Callable[..., Any], point: np.ndarray) -> np.ndarray:
        """A rate that is cut off at zero can put the maximum on a sharp ridge, where L-BFGS stops
        with a slope left. A simplex can follow that ridge."""
        slope = self.chart.slopes(point[None], objective(self.chart.position(point))[1])
        if np.abs(slope).max() < LEVEL_SLOPE:
            return point
        corners = np.vstack([point, point + 0.01 * np.eye(len(point))])
        options = {"initial_simplex": corners, "xatol": 2e-4, "fatol": 1e-5, "maxfev": 300}
        return minimize(
            lambda at: -objective(self.chart.position(at))[0],
            point,
            method="Nelder-Mead",
            options=options,
        ).x

    def _inside(self, point: np.ndarray) -> np.ndarray:
        """Only an estimate that has all but reached a boundary is moved."""
        point = self.chart.fold(point)
        at_boundary = self.chart.bounded & (np.sin(2 * point) < MARGIN / 5)
        return np.where(at_boundary, point.clip(MARGIN, np.pi / 2 - MARGIN), point)

    def _climb(self, objective: Callable[..., Any], start: np.ndarray, tolerance: float) -> Any:
        def charted(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, grad = objective(self.chart.position(points[0]))
            return np.array([value]), self.chart.slopes(points, grad)

        return self.climb(charted, start[None], tolerance).position[0]


def _check_tree(
    tree: Tree, rho: float, missing: int, start: str, age: float | None
) -> tuple[Settings, float]:
    check_extant_only(tree)
    if tree.shape:
        raise InputError("mcem takes one tree, not a batch.")
    values = {"rho": rho, "age": tree.origin if start == "stem" else tree.root_age}
    for name, value in (values := values | ({} if age is None else {"age": age})).items():
        arguments.check_range(name, arguments.as_array(name, value))
    settings = Settings.of(start, "survival", rho, missing)
    examine_tree(tree, np.float64(values["age"]), settings)
    return settings, max(float(values["age"]), float(tree.root_age))


def _chart(initial: Mapping[str, float], signed: Sequence[str]) -> Chart:
    if not initial:
        raise InputError("There is nothing to estimate. Give initial values by name.")
    for name in (signed := [signed] if isinstance(signed, str) else signed):
        arguments.check_choice("signed", name, list(initial))
    bounded = np.array([name not in signed for name in initial])
    values = arguments.as_array("initial", list(initial.values()))
    for name, value, positive in zip(initial, values, bounded, strict=True):
        if np.ndim(value) or not np.isfinite(value) or (positive and value <= 0):
            raise InputError(
                f"The initial {name} must be one finite number, and positive unless it is signed."
            )
    centre = np.log(values, where=bounded, out=values.copy())
    return Chart(None, bounded, centre, np.where(values == 0, 1.0, np.abs(values)))


def _warn(settled: bool, collapsed_to: float | None, draws: int, unsure: float) -> None:
    if collapsed_to is not None:
        message = (
            f"The importance weights have collapsed: {draws:,} complete trees are worth "
            f"{collapsed_to:.0f}, so the estimates and their errors are unsure. Raise max_draws."
        )
    elif not settled:
        message = (
            "The estimates did not settle. The likelihood may be level along a ridge: look at the "
            "path, and fix a parameter or start elsewhere."
        )
    elif unsure > 2.5 * SURE_ERRORS:
        message = (
            "So much of the clade's history is unseen that the standard errors are themselves "
            f"unsure, by {min(unsure, 1):.0%} or more. Raise effective_draws (--min-ess)."
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
