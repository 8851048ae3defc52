"""A grid over a model's parameters, and a posterior on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxbd.errors import InputError
from jaxbd.inference.basis import Basis
from jaxbd.trees.tree import is_traced

MOST_CELLS = 1 << 27
EDGE_MASS = 0.01
FEWEST_CELLS = 3
"""With this many effective cells on an axis, a bell's standard deviation is 0.85 of a cell."""


class Axis(NamedTuple):
    points: np.ndarray
    log_widths: np.ndarray
    """What turns the prior's density at a point into its cell's mass."""
    bounds: tuple[float | None, float | None]
    """For each end, the end of the prior's support if its cell reaches that."""
    discrete: bool


def make_axes(priors: Mapping[str, Any], grid: Any) -> dict[str, Axis]:
    """An axis for each site. Its prior is traced if it depends on other sites."""
    given = grid if isinstance(grid, Mapping) else dict.fromkeys(priors, grid)
    if given.keys() != priors.keys():
        raise InputError(
            f"The grid has {', '.join(given) or 'nothing'}, but the model samples "
            f"{', '.join(priors)}. Give each a number of points or an array of them."
        )
    counts = [n if isinstance(n, int | np.integer) else np.size(n) for n in given.values()]
    if (cells := math.prod(map(int, counts))) > MOST_CELLS:
        raise InputError(
            f"A grid of {cells:,} cells is too large. Use fewer points, or jaxbd.sample."
        )
    return {
        name: (_by_quantiles if isinstance(spec, int | np.integer) else _by_points)(
            name, priors[name], spec
        )
        for name, spec in given.items()
    }


def _support_ends(prior: Any) -> list[float | None]:
    ends = [getattr(prior.support, end, None) for end in ("lower_bound", "upper_bound")]
    return [None if end is None or is_traced(end) else float(end) for end in ends]


def _by_quantiles(name: str, prior: Any, count: int) -> Axis:
    if count < 2:
        raise InputError(f"{name} needs 2 or more points. To fix it, give a list of one value.")
    try:
        if is_traced(prior) or prior.support.is_discrete:
            raise NotImplementedError
        points = np.asarray(prior.icdf((np.arange(count) + 0.5) / count))
    except (NotImplementedError, ImportError) as error:
        raise InputError(
            f"The quantiles of the prior of {name} are not known. Give its points as an array."
        ) from error
    low, high = _support_ends(prior)
    return Axis(points, -np.log(count) - np.asarray(prior.log_prob(points)), (low, high), False)


def _by_points(name: str, prior: Any, given: ArrayLike) -> Axis:
    try:
        points = np.asarray(given, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if (
        points.ndim != 1
        or not (points.size and np.isfinite(points).all())
        or any(np.diff(points) <= 0)
    ):
        raise InputError(f"Give {name} a whole number of points, or an increasing list of them.")
    discrete, (low, high) = bool(prior.support.is_discrete), _support_ends(prior)
    if not is_traced(prior):
        inside = np.asarray(prior.support(points))
        if not (
            inside.all() and np.all((log_density := np.asarray(prior.log_prob(points))) < np.inf)
        ):
            raise InputError(
                f"The grid of {name}, from {points[0]:g} to {points[-1]:g}, has a point that its "
                "prior rules out or gives an infinite density. Move it inside."
            )
    if len(points) == 1:
        if is_traced(prior):
            raise InputError(f"To fix {name}, use numpyro.handlers.condition on the model.")
        return Axis(points, -log_density, (None, None), True)
    gaps = np.diff(points)
    widths = np.ones_like(points) if discrete else np.convolve(gaps, [0.5, 0.5])
    # An open support such as (0, inf) cannot hold a point at its end.
    low = low if low is not None and points[0] - low <= gaps[0] / 2 else None
    high = high if high is not None and high - points[-1] <= gaps[-1] / 2 else None
    return Axis(points, np.log(widths), (low, high), discrete)


@dataclass(frozen=True, kw_only=True)
class GridPosterior:
    """The posterior on a grid. The arrays over cells have an axis for each entry of `grid`.

    Attributes:
        grid: The points of each parameter.
        joint: The posterior mass of each cell.
        log_likelihood: That of the tree, in each cell.
        log_evidence: The log of the likelihood's integral over the part of the prior that the grid
            spans.
        ages: The start, the branchings (500 of them at most, evenly picked) and the present.
        path: For each parameter, its marginal posterior just after each of `ages`, a row an age.
        basis: What the likelihood is a density of.
    """

    grid: dict[str, np.ndarray]
    joint: np.ndarray
    log_likelihood: np.ndarray
    log_evidence: float
    ages: np.ndarray
    path: dict[str, np.ndarray]
    basis: tuple[Basis, ...]

    @property
    def marginals(self) -> dict[str, np.ndarray]:
        """The posterior mass at each point of each parameter."""
        return {name: rows[-1] for name, rows in self.path.items()}

    @property
    def means(self) -> dict[str, float]:
        """The conditional means, which have the least mean squared error of all estimates."""
        return {name: float(mass @ self.grid[name]) for name, mass in self.marginals.items()}

    @property
    def errors(self) -> dict[str, float]:
        """The roots of those errors: the posterior standard deviations."""
        deviations = {name: self.grid[name] - mean for name, mean in self.means.items()}
        return {name: math.sqrt(self.marginals[name] @ d**2) for name, d in deviations.items()}

    def mean_of(self, function: Callable[..., ArrayLike]) -> tuple[float, float]:
        """The conditional mean of a function of all parameters, by name, and its error."""
        points = np.meshgrid(*self.grid.values(), indexing="ij", sparse=True)
        values = np.where(self.joint > 0, function(**dict(zip(self.grid, points, strict=True))), 0)
        mean = float(np.sum(self.joint * values))
        return mean, math.sqrt(np.sum(self.joint * (values - mean) ** 2))

    def __repr__(self) -> str:
        lines = [
            f"{name} = {mean:.5g} ± {self.errors[name]:.3g}" for name, mean in self.means.items()
        ]
        return "\n".join([f"log evidence {self.log_evidence:.4f}", *lines])


def complaints(posterior: GridPosterior, axes: Mapping[str, Axis]) -> Iterator[str]:
    """Each way in which the grid is too narrow or too coarse for this posterior."""
    continuous = {name: axis for name, axis in axes.items() if not axis.discrete}
    coarse = False
    for name, axis in continuous.items():
        before, mass = posterior.path[name][[0, -1]]
        for end, side, bound in zip((0, -1), ("lowest", "highest"), axis.bounds, strict=True):
            # Nothing lies beyond the prior, but a pile against its end says that it is too narrow.
            # An end at zero is where a rate ends, and not the prior's doing.
            is_cut = bound is None or (bound != 0 and mass[end] > 3 * before[end])
            if is_cut and mass[end] > EDGE_MASS:
                yield (
                    f"{mass[end]:.0%} of the posterior of {name} lies on the grid's edge, at its "
                    f"{side} point, {axis.points[end]:g}. "
                    f"Extend {'the grid' if bound is None else 'its prior'} there."
                )
        if (cells := 1 / np.sum(mass**2)) < FEWEST_CELLS:
            coarse = True
            yield (
                f"The posterior of {name} lies in too few cells: about {cells:.1f}. Put more "
                f"points near {posterior.means[name]:.4g}."
            )
    if not coarse and (cells := 1 / np.sum(posterior.joint**2)) < FEWEST_CELLS ** len(continuous):
        yield (
            f"The joint posterior lies in too few cells, about {cells:.0f}, along a narrow ridge. "
            "Use more points, or parameters that are less correlated."
        )
