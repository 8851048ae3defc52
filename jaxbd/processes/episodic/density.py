"""The log density of an oriented tree under the episodic process (Magee 2021, chapter 2)."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.arithmetic import Arithmetic, Plain, Wide, select, sum_log
from jaxbd.processes.episodic import flow
from jaxbd.processes.episodic.conditions import NEED_EXTANT_TIPS, log_condition
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.episodic.quadrature import BLOCK, POINTS
from jaxbd.processes.episodic.tally import Cells, Counts, Nodes, Tally
from jaxbd.processes.fallback import Fallback, all_in_batch, with_fallback
from jaxbd.trees.tree import Array

COMPRESSION_TOLERANCE = 1e-6
"""The most by which compression may change a log density."""


def log_density(
    parameters: Parameters, tally: Tally, *, lineages: int, condition: str, fallback: Fallback
) -> Array:
    """The density for one process that starts with 1 (stem) or 2 (crown) lineages.

    It is computed in plain floats, on the quadrature rule if the tally has one. Where that may
    have underflowed or the rule may be too coarse, it is redone node by node in wide numbers.
    """

    def fast(parameters: Parameters, tally: Tally) -> tuple[Array, Array]:
        value, lineage, passages = _all_but_nodes(parameters, tally, lineages, condition, Plain)
        nodes = tally.nodes if tally.cells is None else tally.cells.points
        value += _sum_over(nodes, lineage, Plain)
        doubt = _may_underflow(passages)
        if tally.cells is not None:
            doubt |= compression_error(lineage, tally.cells) > COMPRESSION_TOLERANCE
        return value, ~doubt

    def sure(parameters: Parameters, tally: Tally) -> Array:
        value, lineage, _ = _all_but_nodes(parameters, tally, lineages, condition, Wide)
        return value + _sum_in_blocks(tally.nodes, lineage)

    return with_fallback(fast, sure, parameters, tally, fallback=fallback)


@partial(jax.jit, static_argnames="lineages")
def log_no_tree(parameters: Parameters, empty: Array, *, lineages: int) -> Array:
    """Where `empty`, the log chance that some starting lineage leaves no sample; else 0."""
    sampled, unsampled = flow.passage(parameters, Wide).start
    chance = unsampled if lineages == 1 else unsampled + unsampled * sampled
    return sum_log(empty.astype(parameters.birth.dtype), chance, Wide)


def compression_error(lineage: flow.Lineage, cells: Cells) -> Array:
    """A bound on the quadrature's error.

    g = (log(p + e))' obeys g' = a² - g², so |g| stays below s = max(a, |g(0)|), and the k-th
    Taylor coefficient of log D = -2 log(p + e) is at most 2 sᵏ / k.
    """
    speed_squared = jnp.maximum(lineage.a_squared, lineage.rate**2)
    return jnp.sum((speed_squared * cells.error_scale**2) ** POINTS) / POINTS


def _may_underflow(passages: list[flow.Passage]) -> Array:
    # While factors stay above tiny^(1/4), no product in the value or its derivatives underflows.
    limit = jnp.finfo(passages[0].log_lineage.dtype).tiny ** 0.25
    doubt = jnp.asarray(False)
    for passage in passages:
        # After a stiff epoch a zero may be an underflow; otherwise it is exact.
        stiff = passage.stiffness > -jnp.log(limit) / 2
        doubt |= ~(passage.log_lineage + 2 * passage.stiffness < -2 * jnp.log(limit))
        for chance in passage.old:
            doubt |= (stiff | (chance > 0)) & (chance < limit)
    return doubt.any()


def _all_but_nodes(
    parameters: Parameters, tally: Tally, lineages: int, condition: str, using: Arithmetic
) -> tuple[Array, flow.Lineage, list[flow.Passage]]:
    """Every term but the sum of log D over nodes; what that sum needs; the passages computed."""
    m, passages = flow.generator(parameters), [flow.passage(parameters, using)]
    whole = passages[0]
    if condition in NEED_EXTANT_TIPS and parameters.samples_the_past():
        passages.append(flow.passage(parameters.extant_only(), using))
    value = jnp.sum(tally.lineages * whole.log_lineage)
    value -= log_condition(condition, lineages, whole.start, passages[-1].start, using)

    on_breaks, (branchings, tips, ancestors) = break_terms(parameters, tally, whole.old, using)
    value += on_breaks + sum_log(branchings, parameters.birth)
    # Without a sampling event at the present, a tip there is a serial sample.
    present = jnp.where(parameters.rho > 0, parameters.rho, m.sampling[0])
    value += sum_log(tally.at_present, present)
    if parameters.samples_the_past():
        value += sum_log(tips + ancestors, m.sampling)
        value += sum_log(ancestors, 1 - parameters.removal)
        if tally.serial is not None:
            value += _serial_terms(parameters, tally.serial, m, whole.young, using)
    return value, flow.lineage(m, whole.young, using), passages


def break_terms(
    parameters: Parameters, tally: Tally, fate: flow.Fate, using: Arithmetic
) -> tuple[Array, Counts]:
    """The factors of the events at breaks, and the nodes that no such event explains."""
    value, lineages = 0.0, tally.lineages
    branchings, tips, ancestors = tally.in_epoch
    if (burst := parameters.at_old_edges(parameters.burst)) is not None:
        split = jnp.where(burst > 0, tally.on_break.branchings, 0)
        unseen_twin = using.lift(1 - burst) + fate.unsampled * (2 * burst)
        value += sum_log(split, burst) + sum_log(lineages - 2 * split, unseen_twin, using)
        # Two branchings of one lineage cannot be one burst.
        value += jnp.where(jnp.any(lineages < 2 * split), -jnp.inf, 0)
        fate = flow.before_burst(fate, burst)
        lineages, branchings = lineages - split, branchings - jnp.roll(split, 1)
    if (killed := parameters.at_old_edges(parameters.mass_extinction)) is not None:
        value += sum_log(lineages, 1 - killed)
        fate = flow.before_mass_extinction(fate, killed)
    if (taken := parameters.at_old_edges(parameters.mass_sampling)) is not None:
        removal = jnp.pad(parameters.mass_removal, (0, 1))
        ended = jnp.where(taken > 0, tally.on_break.tips, 0)
        passed = jnp.where(taken > 0, tally.on_break.ancestors, 0)
        value += sum_log(ended + passed, taken) + sum_log(lineages - passed, 1 - taken)
        value += sum_log(passed, 1 - removal) + log_ends(ended, removal, fate, using)
        tips, ancestors = tips - jnp.roll(ended, 1), ancestors - jnp.roll(passed, 1)
    return value, Counts(branchings, tips, ancestors)


def log_ends(count: Array, removal: Array, fate: flow.Fate, using: Arithmetic) -> Array:
    """A sample is a tip if it is removed or leaves no later sample."""
    return sum_log(count, fate.sampled * removal + fate.unsampled, using)


def _serial_terms(
    parameters: Parameters, serial: Nodes, m: flow.Generator, young: flow.Fate, using: Arithmetic
) -> Array:
    count = jnp.abs(serial.weight)
    if (taken := parameters.at_old_edges(parameters.mass_sampling)) is not None:
        count = jnp.where((serial.weight < 0) & (jnp.roll(taken, 1)[serial.epoch] > 0), 0, count)
    m, young, removal = jax.tree.map(lambda a: a[serial.epoch], (m, young, parameters.removal))
    fate, _ = flow.advance(young, flow.propagator(m, serial.offset, using)[0])
    return log_ends(count, removal, fate, using)


def _sum_over(nodes: Nodes, lineage: flow.Lineage, using: Arithmetic) -> Array:
    own = flow.Lineage(*(part[nodes.epoch] for part in lineage))
    weights, offsets = jnp.atleast_2d(nodes.weight, select(nodes.weight != 0, nodes.offset, 0))
    # Row by row: the gradient of a broadcast is a sum that XLA does not vectorise on a CPU.
    rows = zip(weights, offsets, strict=True)
    return jnp.sum(sum(weight * own.log_density(offset, using) for weight, offset in rows))


def _sum_in_blocks(nodes: Nodes, lineage: flow.Lineage) -> Array:
    """The per-node sum in bounded memory, skipping blocks of padding."""
    if len(nodes.epoch) <= BLOCK:
        return _sum_over(nodes, lineage, Wide)
    blocks = Nodes(*(jnp.pad(a, (0, -len(a) % BLOCK)).reshape(-1, BLOCK) for a in nodes))

    @jax.checkpoint
    def block_sum(block: Nodes) -> Array:
        zero = jnp.zeros((), lineage.rate.dtype)
        return lax.cond(
            all_in_batch(~block.weight.any()), lambda: zero, lambda: _sum_over(block, lineage, Wide)
        )

    return lax.map(block_sum, blocks).sum()
