"""`jaxbd.maximize`: maximum likelihood for any NumPyro model."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.inference.basis import Basis
from jaxbd.inference.chart import Chart, flatten
from jaxbd.inference.climb import Climber, Summits
from jaxbd.inference.profile import information, profile, standard_errors
from jaxbd.inference.sample import check_counts
from jaxbd.inference.surface import Surface

TOLERANCE = 1e-9
SAME_HEIGHT = 1e-3
"""Log likelihoods this close count as one maximum."""
CANDIDATES = 4
"""Draws from the prior for each start."""


@dataclass(frozen=True, kw_only=True)
class Maximum:
    """A maximum of the likelihood. The dictionaries have an entry for each site, in its shape.

    Attributes:
        parameters: The names of the estimated sites. The others are deterministic ones.
        estimates: The values at the maximum.
        standard_errors: From the observed information, with the estimates that are on a boundary
            held there. They are NaN for those, and inf for what the data do not determine.
        intervals: Profile-likelihood intervals, with lower and upper along a last axis, for the
            parameters and for scalar deterministic sites. An end that the data leave open is the
            end of the support.
        on_boundary: For the parameters, whether the estimate is at an end of the support.
        level: The confidence level of the intervals, or None if none were asked for.
        sample_size: The n of the AICc.
        converged: Whether the best climb came to rest.
        starts_agreeing: How many starts reached this height, to 0.001.
        basis: What the likelihood is a density of. Only fits with equal ones can be compared.
    """

    parameters: tuple[str, ...]
    estimates: dict[str, Any]
    standard_errors: dict[str, Any]
    intervals: dict[str, np.ndarray]
    on_boundary: dict[str, Any]
    level: float | None
    log_likelihood: float
    num_parameters: int
    sample_size: int
    converged: bool
    starts_agreeing: int
    basis: tuple[Basis, ...]
    cpu_seconds: float
    compile_seconds: float

    @property
    def aic(self) -> float:
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """The AIC corrected for a small sample; inf if the sample is too small for that."""
        k, spare = self.num_parameters, self.sample_size - self.num_parameters - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf

    def __repr__(self) -> str:
        lines = [f"log likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}"]
        lines[0] += f", AICc {self.aicc:.2f}" + ("" if self.converged else " (not converged)")
        for name in self.parameters:
            for at in np.ndindex(np.shape(self.estimates[name])):
                line = f"{name}{list(at) or ''} = {self.estimates[name][at]:.5g}"
                error = self.standard_errors[name][at]
                line += " (on a boundary)" if self.on_boundary[name][at] else f" ± {error:.3g}"
                if self.level:
                    low, high = self.intervals[name][at]
                    line += f", {100 * self.level:g}% interval {low:.4g} to {high:.4g}"
                lines.append(line)
        return "\n".join(lines)


def maximize(
    model: Callable[..., Any],
    *args: Any,
    seed: int = 0,
    starts: int = 16,
    level: float | None = 0.95,
    sample_size: int | None = None,
) -> Maximum:
    """Maximise the likelihood of a NumPyro model, by L-BFGS from many starts.

    The likelihood is that of the observed sites and factors. A prior gives its parameter a
    support and starting values, and has no other effect. `numpyro.param` sites are estimated too.
    Fields and `mass_extinctions` are refused, because without their priors they are other models.

    Args:
        model: Called as `model(*args)`; bind keyword arguments with `functools.partial`.
        seed: For the starting values.
        starts: How many climbs to make.
        level: The confidence level of the profile intervals. None skips them, and most of the work.
        sample_size: The n of the AICc. By default a tree counts as its number of samples.

    Warns:
        ConvergenceWarning: If the best climb did not come to rest, or no other reached its height.
    """
    check_counts(0, seed=seed)
    check_counts(1, starts=starts, sample_size=sample_size)
    check_level(level)
    began, climb = time.process_time(), Climber()
    with jax.enable_x64(True):
        surface = Surface(partial(model, *args), params=True)
        chart, draws, summits = _search(surface, climb, np.random.default_rng(seed), 1, starts)
        typical, heights = surface.sites(draws), summits.value
        shapes = {name: values.shape[1:] for name, values in typical.items()}
        profiled = {n: s for n, s in shapes.items() if level and (n in surface.unknowns or not s)}
        wanted = np.repeat([n in profiled for n in shapes], [*map(math.prod, shapes.values())])
        best, ends, visited = _best(summits), np.zeros((0, 2)), np.zeros((0, surface.size))
        for _ in range(4):
            point, height, on_boundary = _settle(chart, best.position, float(best.value))
            if not level:
                break
            options = {"quantities": np.flatnonzero(wanted), "typical": flatten(typical)}
            ends, visited, along = profile(chart, climb, point, height, level=level, **options)
            if along.max() < height + SAME_HEIGHT:
                break
            best = _best(climb(lambda points, _: chart.likelihood(points), visited, TOLERANCE))
        free, slopes = ~on_boundary, chart.jacobian(point[None])[1][0]
        errors = standard_errors(information(chart, point)[np.ix_(free, free)], slopes[free])
        estimates = chart.exact_values(point[None], on_boundary)[0]
        held = _held(chart, point, on_boundary, estimates, errors)
        within_limits = surface.is_within_limits(chart.position(np.vstack([point, visited])))
    agreeing = max(1, int(np.sum(heights > height - SAME_HEIGHT)))
    _warn(bool(best.converged), alone=agreeing == 1 < starts, profiled=not np.isnan(ends).any())
    compiling = surface.compile_seconds + climb.compile_seconds
    flags = _split(held, shapes)
    return Maximum(
        parameters=tuple(surface.unknowns),
        estimates=_split(estimates, shapes),
        standard_errors=_split(np.where(held, np.nan, errors), shapes),
        intervals=_split(ends, profiled),
        on_boundary={name: flags[name] for name in surface.unknowns},
        level=level,
        log_likelihood=height,
        num_parameters=surface.size,
        sample_size=sample_size or surface.observations,
        converged=bool(best.converged) and within_limits,
        starts_agreeing=agreeing,
        basis=surface.basis,
        cpu_seconds=time.process_time() - began - compiling,
        compile_seconds=compiling,
    )


class Maxima(NamedTuple):
    """A row for each data set."""

    estimates: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    converged: np.ndarray


def maximize_each(
    model: Callable[[Any], Any], batch: Any, *, seed: int = 0, starts: int = 8
) -> Maxima:
    """The maximum for each data set along the leading axis of a pytree, such as a batch of trees.

    The model is traced once, on a traced data set. One that has no likelihood at any start gets
    -inf, and an estimate on a boundary is a very small or large number.
    """
    count = len(jax.tree.leaves(batch)[0])
    with jax.enable_x64(True):
        surface = Surface(model, batch, params=True)
        chart, _, summits = _search(surface, Climber(), np.random.default_rng(seed), count, starts)
        members = np.arange(count)
        best = members * starts + summits.value.reshape(count, starts).argmax(1)
        positions = chart.position(summits.position[best])
        converged = summits.converged[best] & (surface.evaluate(positions, members).doubt <= 1)
        return Maxima(surface.sites(positions, members), summits.value[best], converged)


def check_level(level: float | None) -> None:
    if level is not None and not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def _search(
    surface: Surface, climb: Climber, random: np.random.Generator, count: int, starts: int
) -> tuple[Chart, np.ndarray, Summits]:
    """Climb from draws of the prior: half of them the best few, and half any that are possible."""
    _refuse_what_needs_its_prior(surface)
    draws = surface.draw(random, 64, np.arange(64) % count)
    chart = Chart.around(surface, draws)
    chosen, lacking = np.zeros((count, starts, surface.size)), np.arange(count)
    for attempt in range(4):
        members = np.repeat(lacking, CANDIDATES * starts << attempt)
        points = chart.locate(surface.draw(random, len(members), members))
        if attempt:  # A vague prior may draw only absurd values, and a narrow one impossible ones.
            points[::2] = chart.locate(random.normal(0, attempt + 1, points[::2].shape))
        values, grads = chart.likelihood(points, members)
        values = np.where(np.isfinite(grads).all(1), values, -np.inf).reshape(len(lacking), -1)
        ranks = np.argsort(np.argsort(-values, 1), 1)
        order = np.where(ranks < (starts + 1) // 2, ranks, starts + random.random(ranks.shape))
        picked = np.argsort(np.where(values > -np.inf, order, np.inf), 1)[:, :starts, None]
        chosen[lacking] = np.take_along_axis(points.reshape(*values.shape, -1), picked, 1)
        lacking = lacking[(values > -np.inf).sum(1) < (starts + 1) // 2]
        if not len(lacking):
            break
    summits = climb(
        lambda points, rows: chart.likelihood(points, rows // starts),
        chosen.reshape(-1, surface.size),
        TOLERANCE,
    )
    if not np.isfinite(summits.value).any():
        raise InputError(
            "The model gives the data zero probability, or no finite gradient, at every starting "
            "point tried. Check that it can produce them, and that its priors cover plausible "
            "values, since the starts are drawn from those."
        )
    return chart, draws, summits


def _refuse_what_needs_its_prior(surface: Surface) -> None:
    for name, unknown in surface.unknowns.items():
        if unknown.sub_model:
            raise InputError(
                f"{unknown.sub_model!r} is a field or a set of events, which is defined by its "
                "prior and has no likelihood maximum to report. Use jaxbd.sample and "
                "jaxbd.evidence, or give a few epochs a free rate each."
            )
        if unknown.switch:
            raise InputError(f"The site {name!r} is discrete. Sum it out of the model.")


def _best(summits: Summits) -> Summits:
    return Summits(*(part[summits.value.argmax()] for part in summits))


def _settle(chart: Chart, point: np.ndarray, height: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Put a coordinate on the boundary near it if that costs nothing, and the other one does."""
    point, on_boundary = chart.fold(point), np.zeros(len(point), bool)
    for i in np.flatnonzero(chart.bounded & (np.sin(2 * point) < 0.2)):
        moved = np.tile(point, (2, 1))
        moved[:, i] = (0, np.pi / 2) if point[i] < np.pi / 4 else (np.pi / 2, 0)
        near, far = chart.likelihood(moved)[0]
        # A density may lose its digits at an extreme value, so a gain there is not believed.
        if abs(near - height) < 1e-6 and not abs(far - height) < 1e-6:
            point, height, on_boundary[i] = moved[0], float(near), True
        elif abs(np.sin(2 * point[i])) < 2e-4 and not abs(far - height) < 1e-6:
            on_boundary[i] = True
    return point, height, on_boundary


def _held(
    chart: Chart, point: np.ndarray, on_boundary: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Which values are fixed by the coordinates on a boundary."""
    inwards = np.where(on_boundary, np.pi / 4, point)
    here, there = chart.values(np.stack([point, inwards]))
    held = (here != there) & ~(errors > 1e-6 * np.abs(there - here)) | np.isinf(values)
    start = 0
    for name, site in chart.surface.sites(point[None]).items():
        if (unknown := chart.surface.unknowns.get(name)) and site.shape[1:] == unknown.shape:
            held[start : start + site.size] = on_boundary[unknown.place]
        start += site.size
    return held


def _split(rows: np.ndarray, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    pairs = zip(shapes.items(), parts, strict=False)
    return {name: part.reshape(shape + rows.shape[1:])[()] for (name, shape), part in pairs}


def _warn(converged: bool, *, alone: bool, profiled: bool) -> None:
    if not converged:
        message = (
            "The best climb had not come to rest. The likelihood may rise without end along a "
            "ridge: look at the estimates, and fix or bound a parameter."
        )
    elif alone:
        message = (
            "Only one start reached the highest maximum, so there may be a higher. Raise starts."
        )
    elif not profiled:
        message = "The search for an end of a profile interval failed, and that end is NaN."
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
