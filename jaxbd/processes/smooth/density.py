"""The log density of an oriented tree under rates that are functions of age, with its error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.arithmetic import Arithmetic, Number, Plain, Wide, select, sum_log
from jaxbd.processes.episodic.conditions import NEED_EXTANT_TIPS, log_condition
from jaxbd.processes.episodic.density import break_terms, log_ends
from jaxbd.processes.episodic.flow import Fate
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.smooth import fates, mesh, odds, panels
from jaxbd.processes.smooth.curves import Process
from jaxbd.processes.smooth.summary import BLOCK, Summary, Terms, whole_mesh
from jaxbd.trees.tree import Array

TOLERANCE = 1e-6
"""The most by which integration may change a log density, in float64."""

_Logs = Callable[[panels.Where, Parameters, Terms], Terms]
"""Each term at some ages, from the rates there and from where the term counts."""


class Wanted(NamedTuple):
    lineages: int
    condition: str
    odds: bool
    """Whether the caller needs the odds of a branching."""
    start: bool
    """Whether it needs the fate at the start."""


class Density(NamedTuple):
    value: Array
    error: Array
    """An estimate of the value's; 0 if the value is -inf because a rate is not valid."""
    odds: odds.Odds | None
    start: Fate | None
    spare_used: Array = 0.0
    """The share of the spare panels that the mesh took."""


class _Local(NamedTuple):
    """The solutions within panels that the density needs; None for the others."""

    rates: Parameters
    gains: odds.Gains | None
    whole: fates.Propagator | None
    extant: fates.Propagator | None

    def error(self) -> Array:
        return sum(part.error for part in self[1:] if part is not None)


def tolerance(size: Array) -> Array:
    """For a tree of this size: in float32 rounding sets the limit."""
    return jnp.maximum(TOLERANCE, 256 * jnp.finfo(size.dtype).eps * size)


def _local(process: Process, young: Array, old: Array, wanted: Wanted) -> _Local:
    rates, widths = process.at(panels.points(young, old)), old - young
    past = rates.samples_the_past()
    general = past or rates.burst is not None or wanted.start
    twice = past and wanted.condition in NEED_EXTANT_TIPS
    return _Local(
        rates,
        odds.gains(rates, widths) if wanted.odds or not general else None,
        fates.propagator(rates, widths) if general else None,
        fates.propagator(rates.extant_only(), widths) if twice else None,
    )


def on_fixed_mesh(process: Process, tree: Summary, size: Array, wanted: Wanted) -> Density:
    """The fast route, by the summary's weights and in plain floats.

    Args:
        size: How many terms the whole density has at most.
    """
    edges = whole_mesh(tree, process.parameters.age, crown=wanted.lineages == 2)
    local, inner = _local(process, edges[:-1], edges[1:], wanted), len(tree.edges) - 1
    found, logs = _all_but_nodes(process, tree, edges, local, wanted, Plain)
    where = panels.own_points(inner)
    rates = local.rates._replace(
        **{name: getattr(local.rates, name)[:inner] for name in _present_rates(local.rates)}
    )
    terms = logs(where, rates, jax.tree.map(lambda count: count[:, None] > 0, tree.counts))
    terms, weights, counts = (
        jnp.stack(jax.tree.leaves(a)) for a in (terms, tree.weights, tree.counts)
    )

    # A panel's error reaches every node that is older than its young edge.
    older = jnp.pad(lax.cumsum(counts.sum(0), reverse=True), (0, len(edges) - 1 - inner))
    error = found.error + jnp.sum(counts * panels.roughness(terms))
    error += 2 * jnp.sum((size if wanted.odds else older + wanted.lineages) * local.error())
    found = found._replace(value=found.value + jnp.sum(weights * terms), error=error)
    return _unless_invalid(found, process.is_valid(local.rates))


def on_refined_mesh(
    process: Process, tree: Summary, size: Array, wanted: Wanted, spare: int
) -> Density:
    """The sure route: up to `spare` more panels where they are needed, and node by node."""

    def error(young: Array, old: Array) -> Array:
        local = _local(fixed := lax.stop_gradient(process), young, old, wanted)
        return jnp.where(fixed.is_valid(local.rates), local.error(), 0)

    edges = whole_mesh(tree, process.parameters.age, crown=wanted.lineages == 2)
    edges, complete, used = mesh.refine(error, edges, tolerance(size) / (2 * size), spare)
    local = _local(process, edges[:-1], edges[1:], wanted)
    found, logs = _all_but_nodes(process, tree, edges, local, wanted, Wide)

    def over_nodes(block: tuple[Array, Terms]) -> tuple[Array, Array]:
        ages, marks = block
        rates = process.at(panels.just_before(ages))
        terms = logs(panels.locate(edges, ages), rates, jax.tree.map(lambda mark: mark != 0, marks))
        products = jax.tree.leaves(jax.tree.map(jnp.multiply, marks, terms))
        return jnp.sum(sum(products)), process.is_valid(rates)

    nodes = tree.ages, tree.marks
    if len(tree.ages) <= BLOCK:
        total, valid = over_nodes(nodes)
    else:
        blocks = jax.tree.map(lambda a: jnp.pad(a, (0, -len(a) % BLOCK)).reshape(-1, BLOCK), nodes)
        total, valid = lax.map(jax.checkpoint(over_nodes), blocks)
    error = jnp.where(complete, 2 * size * jnp.sum(local.error()), jnp.inf)
    found = found._replace(value=found.value + jnp.sum(total), error=error, spare_used=used)
    return _unless_invalid(found, process.is_valid(local.rates) & valid.all())


def _present_rates(rates: Parameters) -> list[str]:
    return ["birth", "removal"] + ["sampling"] * (rates.sampling is not None)


def _unless_invalid(found: Density, valid: Array) -> Density:
    value, error = jnp.where(valid, found.value, -jnp.inf), jnp.where(valid, found.error, 0)
    return found._replace(value=value, error=error)


def _log(counts: Array, factor: Number, using: Arithmetic = Plain) -> Array:
    """The factor's log where it counts. Elsewhere it adds nothing to value or derivatives."""
    one = jnp.ones_like(jax.tree.leaves(factor)[0])
    return using.log(select(counts, factor, using.lift(one)))


def _all_but_nodes(
    process: Process, tree: Summary, edges: Array, local: _Local, wanted: Wanted, using: Arithmetic
) -> tuple[Density, _Logs]:
    parameters = process.parameters
    branching = local.gains and odds.accumulate(parameters, edges, local.gains)
    if local.whole is None:
        assert branching is not None
        return _extant_only(branching, wanted)

    whole = extant = fates.carry(parameters, edges, local.whole, using)
    if local.extant is not None:
        extant = fates.carry(parameters.extant_only(), edges, local.extant, using)
    value = wanted.lineages * whole.log_lineage[-1] + _at_breaks(process, tree, edges, whole, using)
    value -= log_condition(wanted.condition, wanted.lineages, whole.start, extant.start, using)
    # Without a sampling event at the present, a tip there is a serial sample.
    serial = 0 if local.rates.sampling is None else local.rates.sampling[0, 0]
    value += sum_log(tree.breaks.at_present, jnp.where(parameters.rho > 0, parameters.rho, serial))

    def logs(where: panels.Where, rates: Parameters, counts: Terms) -> Terms:
        fate, log_lineage = whole.at(where, using)
        terms = Terms(log_lineage, _log(counts.branchings, rates.birth), None, None)
        if not parameters.samples_the_past():
            return terms
        sampling = jnp.zeros_like(rates.birth) if rates.sampling is None else rates.sampling
        ends = _log(counts.tips, fate.sampled * rates.removal + fate.unsampled, using)
        return terms._replace(
            tips=_log(counts.tips, sampling) + ends,
            ancestors=_log(counts.ancestors, sampling * (1 - rates.removal)),
        )

    doubt = using is Plain and whole.may_underflow() | extant.may_underflow()
    start = whole.start if using is Wide else Fate(*map(Wide.lift, whole.start))
    return Density(value, jnp.where(doubt, jnp.inf, 0), branching, start), logs


def _extant_only(branching: odds.Odds, wanted: Wanted) -> tuple[Density, _Logs]:
    """Each starting lineage, and each that a branching adds, leads to exactly one tip."""

    def logs(where: panels.Where, rates: Parameters, counts: Terms) -> Terms:
        single = jnp.where(counts.lineage, branching.at(where).log_single_tip, 0)
        return Terms(single, _log(counts.branchings, rates.birth), None, None)

    start = branching.at_start()
    value = start.log_single_tip if wanted.condition == "none" else -start.hazard
    # A certain mass extinction, or rho = 0, leaves nothing to condition on.
    value = jnp.where(start.log_slope == -jnp.inf, -jnp.inf, wanted.lineages * value)
    return Density(value, 0.0, branching, None), logs


def _at_breaks(
    process: Process, tree: Summary, edges: Array, whole: fates.Fates, using: Arithmetic
) -> Array:
    """The factors of the events, and of the nodes on breaks that no event explains."""
    parameters = process.parameters
    if not len(parameters.breaks):
        return 0.0
    panel = mesh.panel_of_breaks(parameters, edges)
    old = jax.tree.map(lambda a: a[jnp.append(panel, -1)], whole.old)
    value, (branchings, tips, ancestors) = break_terms(parameters, tree.breaks, old, using)
    rates = process.at(panels.just_before(jnp.pad(parameters.breaks, (1, 0))))
    if parameters.burst is not None:
        value += sum_log(branchings, rates.birth)
    if parameters.mass_sampling is not None:
        young = jax.tree.map(lambda a: a[jnp.pad(panel + 1, (1, 0))], whole.young)
        sampling = jnp.zeros_like(rates.birth) if rates.sampling is None else rates.sampling
        value += sum_log(tips + ancestors, sampling) + sum_log(ancestors, 1 - rates.removal)
        value += log_ends(tips, rates.removal, young, using)
    return value
