"""The Snyder filter: the exact posterior on a grid, event by event (Parag and Pybus 2018).

A reconstructed tree of extant tips grows as a pure-birth process, whose k lineages branch at k
times the pulled speciation rate. Between branchings each cell's mass decays by the integral of that
intensity, and at a branching it is multiplied by the intensity itself.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from numpyro import handlers
from scipy import sparse

from jaxbd.distributions.congruence import require_extant_only
from jaxbd.distributions.scoring import count_terms
from jaxbd.distributions.smooth import as_process, more_steps, too_rough
from jaxbd.distributions.tree_checks import examine
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.inference.basis import basis_of
from jaxbd.inference.grid import Axis, GridPosterior, complaints, make_axes
from jaxbd.inference.layout import is_latent
from jaxbd.processes.parallel import on_accelerator
from jaxbd.processes.program import Program, trace
from jaxbd.processes.smooth import mesh, odds, panels
from jaxbd.processes.smooth.density import TOLERANCE
from jaxbd.processes.smooth.summary import placed_ages
from jaxbd.trees.tree import Array, Kind, Tree, is_traced

MOST_AGES = 500
"""The branchings at which the path is kept."""
_NUMBERS_A_CHUNK = 1 << 17
_FIRST_SPARE = 48


def snyder_filter(
    model: Callable[..., Any], *args: Any, grid: int | Mapping[str, int | ArrayLike]
) -> GridPosterior:
    """The posterior of a NumPyro model with a few scalar parameters, without any sampling.

    The model observes one tree of extant tips under an `EpisodicBirthDeath` or a
    `SmoothBirthDeath`, given survival. If it has an argument `lineages`, that is given the number
    of lineages in the tree at each moment, and the tree then branches as that process would.

    Args:
        model: Called as `model(*args)`; bind keyword arguments with `functools.partial`.
        grid: For each parameter, an increasing array of points, or a number of cells of equal
            prior mass. One number stands for all parameters.

    Warns:
        ConvergenceWarning: If mass lies on the grid's edge or in too few cells, or if the rates
            are not valid in some cells, which then have no mass.
    """
    with jax.enable_x64(True):
        cell = _Cell(model, args)
        axes = make_axes(cell.priors, grid)
        shape = tuple(len(axis.points) for axis in axes.values())
        log_likelihood, log_joint = np.empty((2, np.prod(shape)))
        path, invalid = _Path(shape, len(cell.kept) + 1), 0
        for index, log_prior, increments in _chunks(cell, axes):
            refused = np.isnan(increments[:, 0])
            invalid += int(np.sum(refused & (log_prior > -np.inf)))
            increments[refused] = -np.inf
            running = np.cumsum(increments, 1)[:, cell.kept]
            log_likelihood[index], log_joint[index] = running[:, -1], running[:, -1] + log_prior
            path.add(index, np.column_stack([log_prior, running + log_prior[:, None]]))
    log_evidence = path.log_totals()[-1]
    if not np.isfinite(log_evidence):
        raise InputError(
            "The tree is impossible in every cell of the grid. Check that the rates are positive "
            "there, and that the start is not younger than the root."
        )
    posterior = GridPosterior(
        grid={name: axis.points for name, axis in axes.items()},
        joint=np.exp(log_joint - log_evidence).reshape(shape),
        log_likelihood=log_likelihood.reshape(shape),
        log_evidence=float(log_evidence),
        ages=np.append(cell.start, np.append(cell.tree.ages[cell.events], 0)[cell.kept]),
        path=dict(zip(axes, path.marginals(), strict=True)),
        basis=cell.basis,
    )
    messages = list(complaints(posterior, axes))
    if invalid:
        messages.append(
            f"{invalid:,} cells have a rate that is negative or not finite, and no mass."
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return posterior


class _Cell:
    """A model as the filter's updates for one value of its parameters."""

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.counts_lineages = "lineages" in inspect.signature(model).parameters
        self._model = partial(model, *args)
        with jax.ensure_compile_time_eval():
            jax.make_jaxpr(self._discover)(0.0)
        branchings = np.flatnonzero(self.tree.kinds == Kind.BRANCHING)
        oldest_first = np.argsort(-self.tree.ages[branchings], kind="stable")
        self.events = branchings[oldest_first][self.first_count - 1 :]
        self.kept = np.unique(np.linspace(0, len(self.events), MOST_AGES + 1).round().astype(int))

    def _sites(self, choose: Callable[[Any], Any], lineages: Array) -> dict[str, Any]:
        counted = {"lineages": lineages} if self.counts_lineages else {}
        model = handlers.substitute(partial(self._model, **counted), substitute_fn=choose)
        found = handlers.trace(model).get_trace()
        return {name: site for name, site in found.items() if site["type"] == "sample"}

    def _discover(self, zero: Array) -> None:
        def any_value(site: dict[str, Any]) -> Array | None:
            if not is_latent(site) or site["value"] is not None:
                return None
            if site["fn"].shape() or hasattr(site["fn"], "capacity"):
                raise InputError(
                    f"The site {site['name']!r} is not one number. The filter takes a few scalar "
                    "parameters and an observed tree; for anything more use jaxbd.sample."
                )
            return zero.astype(int) if site["fn"].support.is_discrete else zero

        sites = self._sites(any_value, zero)
        self.priors = {name: site["fn"] for name, site in sites.items() if is_latent(site)}
        trees = [site for site in sites.values() if isinstance(site["value"], Tree)]
        if len(trees) != 1 or trees[0]["value"].shape or not self.priors:
            raise InputError("The filter needs a model with parameters, and one observed tree.")
        site, process = trees[0], trees[0]["fn"]
        require_extant_only(process, "The filter")
        options = process._options
        if options.condition == "none" or options.needs_odds or site["scale"] is not None:
            raise InputError(
                "The filter follows a tree of uniformly sampled tips, given only that it survives. "
                "Use condition='survival', without diversified_from or a scale."
            )
        self.site, self.tree = site["name"], jax.device_get(site["value"])
        self.first_count = options.lineages
        self.start = float(self.tree.root_age if is_traced(process.age) else process.age)
        self.panels = len(mesh.OVER_A_TREE) + len(as_process(process)[1]) + process.breaks.size
        self.basis = tuple(sorted(basis_of(s) for s in sites.values() if s["is_observed"]))

    def updates(self, spare: int, values: dict[str, Array]) -> tuple[Array, Array, Array]:
        """The log prior density; the log of the factor of each wait with the branching that ends
        it, all NaN if a rate is not valid; and whether the integration was fine enough."""

        def sites_at(lineages: Array) -> dict[str, Any]:
            return self._sites(lambda site: values.get(site["name"]), lineages)

        waits = len(self.events) + 1
        counts = np.arange(waits, dtype=float) + self.first_count
        if self.counts_lineages:

            def one(wait: Array, count: Array) -> tuple[Array, Array, Array]:
                found = self._waits(sites_at(count), wait[None], count[None], spare, waits)
                return jax.tree.map(jnp.squeeze, found)

            increments, valid, resolved = jax.vmap(one)(np.arange(waits), counts)
        else:
            everything = self._waits(sites_at(None), np.arange(waits), counts, spare, 1)
            increments, valid, resolved = everything
        log_prior = sum(
            jnp.sum(
                site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
            )
            for name, site in sites_at(counts[0]).items()
            if name != self.site
        )
        log_prior = jnp.where(log_prior < jnp.inf, log_prior, -jnp.inf)
        increments = jnp.where(increments < jnp.inf, increments, -jnp.inf)
        return log_prior, jnp.where(valid.all(), increments, jnp.nan), (resolved | ~valid).all()

    def _waits(
        self, sites: dict[str, Any], waits: Array, counts: Array, spare: int, shares: int
    ) -> tuple[Array, Array, Array]:
        """The updates of these consecutive waits, with one of `shares` of the tolerance."""
        distribution = sites[self.site]["fn"]
        process, knots = as_process(distribution)
        parameters, options = process.parameters, distribution._options
        concrete = parameters._replace(age=distribution.age)
        facts, possible = examine(self.tree, concrete, options)
        tolerance = TOLERANCE / (2 * shares * (len(self.events) + 2))
        solved, error, valid = odds.solve(process, knots, tolerance, spare)

        branchings = placed_ages(self.tree, parameters.breaks)[self.events]
        ages = jnp.concatenate([parameters.age[None], branchings, jnp.zeros(1)])
        ages = ages[jnp.append(waits, waits[-1] + 1)]
        at = solved.at_ages(ages)
        # XLA would take this logarithm again for each of its three uses.
        at = at._replace(hazard=jax.lax.optimization_barrier(at.hazard))
        births = process.rate("birth", panels.just_before(ages[1:]))
        branches = jnp.log(births) + at.log_survives[1:]
        # The density is that of an oriented tree, which says which of the lineages branches.
        labels = count_terms(None, parameters.age, facts, options)  # type: ignore[arg-type]
        increments = counts * jnp.diff(at.hazard) + jnp.where(
            waits < len(self.events), branches, labels
        )
        return jnp.where(possible, increments, -jnp.inf), valid, (error <= tolerance) | ~possible


@jax.jit
def _each(program: Program, values: dict[str, Array]) -> tuple[Array, Array, Array]:
    # On a CPU a loop is as fast, and lets no cell wait for one with a finer mesh.
    on_cpu = not on_accelerator()
    return jax.lax.map(program, values) if on_cpu else jax.vmap(program)(values)


def _chunks(cell: _Cell, axes: Mapping[str, Axis]) -> Iterator[tuple[np.ndarray, ...]]:
    """Flat indices of cells, with their log prior mass and their updates. A cell that the fixed
    mesh does not resolve comes later, from a refined one."""
    shape = [len(axis.points) for axis in axes.values()]
    points = {
        name: axis.points.astype(int if cell.priors[name].support.is_discrete else float)
        for name, axis in axes.items()
    }
    pending, waits = np.arange(np.prod(shape)), len(cell.events) + 1
    for spare in (0, *more_steps(_FIRST_SPARE)):
        program = trace(partial(cell.updates, spare), {n: p[0] for n, p in points.items()})
        numbers = (cell.panels + spare) * panels.POINTS * (waits if cell.counts_lineages else 1)
        size = 1 << (max(1, _NUMBERS_A_CHUNK // (numbers + waits)).bit_length() - 1)
        unresolved = []
        for first in range(0, len(pending), size):
            index = pending[first : first + size]
            places = np.unravel_index(np.resize(index, size), shape)
            values = {name: points[name][at] for name, at in zip(axes, places, strict=True)}
            log_prior, increments, resolved = jax.device_get(_each(program, values))
            log_prior = log_prior + sum(
                axis.log_widths[at] for axis, at in zip(axes.values(), places, strict=True)
            )
            done = np.flatnonzero(resolved[: len(index)])
            unresolved.append(np.delete(index, done))
            if done.size:
                yield index[done], log_prior[done], increments[done]
        if not (pending := np.concatenate(unresolved)).size:
            return
    raise too_rough()


class _Path:
    """The marginal masses at each kept age, summed over chunks in units of the largest so far."""

    def __init__(self, shape: tuple[int, ...], ages: int) -> None:
        self._shape, self._firsts = shape, np.cumsum([0, *shape])
        self._sums = np.zeros((sum(shape), ages))
        self._units = np.full(ages, np.finfo(float).min)

    def add(self, index: np.ndarray, log_masses: np.ndarray) -> None:
        units = np.maximum(self._units, log_masses.max(0))
        rows = np.column_stack(np.unravel_index(index, self._shape)) + self._firsts[:-1]
        columns = np.arange(0, rows.size + 1, len(self._shape))
        members = sparse.csc_array(
            (np.ones(rows.size), rows.ravel(), columns), (len(self._sums), len(index))
        )
        self._sums *= np.exp(self._units - units)
        self._sums += members @ np.exp(log_masses - units)
        self._units = units

    def log_totals(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self._units + np.log(self._sums[: self._shape[0]].sum(0))

    def marginals(self) -> list[np.ndarray]:
        return [(sums / sums.sum(0)).T for sums in np.split(self._sums, self._firsts[1:-1])]
