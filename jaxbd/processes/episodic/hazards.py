"""Where the next node falls on a lineage that is known to leave a sample.

With u the chance of leaving one, such a lineage branches at rate birth · u and is sampled at rate
sampling / u. Its *level* is that hazard summed from the start, events at breaks included, so the
next node lies an Exponential(1) further on. In the notation of `flow.py`, the hazard from an age t
to the young edge of its epoch is log p(p + e) - log p(0). With y = (exp(2at) - 1) / 2a,

    p = exp(-at) (p(0) + P y),    p + e = exp(-at) (1 + Q y),    exp(2at) = 1 + 2a y,

so the age at a level is the root of a quadratic in y. All is done in logarithms, since u can
underflow.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import softplus

from jaxbd.processes.arithmetic import Wide
from jaxbd.processes.episodic import flow
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.growth import Step
from jaxbd.trees.tree import Array, Kind

# What a lineage meets in each epoch, in forward time. A mass extinction leaves no node.
MASS_SAMPLING, BURST, WITHIN = range(3)


class Epoch(NamedTuple):
    """The constants of the closed form, for each epoch or for each lineage's epoch."""

    young_edge: Array
    old_edge: Array
    two_a: Array
    log_u: Array
    log_p_slope: Array
    log_q_slope: Array

    def take(self, index: Array) -> Epoch:
        return Epoch(*(a[index] for a in self))

    def log_y(self, age: Array) -> Array:
        x = self.two_a * (age - self.young_edge)
        return x + jnp.log(-jnp.expm1(-x) / self.two_a)

    def log_p_and_q(self, log_y: Array) -> tuple[Array, Array]:
        """log p and log(p + e), each plus at."""
        return (
            jnp.logaddexp(self.log_u, log_y + self.log_p_slope),
            softplus(log_y + self.log_q_slope),
        )

    def log_sampled(self, log_y: Array) -> Array:
        return jnp.subtract(*self.log_p_and_q(log_y))

    def log_product(self, age: Array) -> Array:
        """log p(p + e)."""
        return jnp.add(*self.log_p_and_q(self.log_y(age))) - self.two_a * (age - self.young_edge)

    def invert(self, log_product: Array) -> tuple[Array, Array]:
        """The age at which log p(p + e) has this value, and log y there."""
        c = -jnp.expm1(jnp.minimum(self.log_u - log_product, 0))
        log_a = self.log_p_slope + self.log_q_slope - log_product
        b = (
            jnp.exp(self.log_p_slope - log_product)
            + jnp.exp(self.log_u + self.log_q_slope - log_product)
            - self.two_a
        )
        # The positive root of exp(log_a) y² + b y = c, in the form that does not cancel.
        half = (jnp.abs(b) + jnp.hypot(b, 2 * jnp.exp(log_a / 2) * jnp.sqrt(c))) / 2
        log_y = jnp.log(jnp.where(b > 0, c / half, half)) - jnp.where(b > 0, 0, log_a)
        # fmin: rounding can put a level just past what a fading hazard ever reaches.
        log_y = jnp.fmin(log_y, 1 / jnp.finfo(b.dtype).eps)
        offset = softplus(log_y + jnp.log(self.two_a)) / self.two_a
        return jnp.minimum(self.young_edge + offset, self.old_edge), log_y


class Hazards(NamedTuple):
    parameters: Parameters
    epochs: Epoch
    old_product: Array
    """log p(p + e) at each epoch's old edge."""
    log_u_after: Array
    """log u just after the mass sampling and the burst at each old edge."""
    log_u_start: Array
    jumps: Array
    """The hazard of the mass sampling, the burst and the interior of each epoch."""
    levels: Array


class Place(NamedTuple):
    """Where a level falls."""

    age: Array
    epoch: Array
    stage: Array
    at_present: Array
    log_u: Array
    level: Array
    """The level at which the children of a node here begin."""


def hazards(parameters: Parameters) -> Hazards:
    m, passage = flow.generator(parameters), flow.passage(parameters, Wide)
    young_edge = jnp.pad(jnp.minimum(parameters.breaks, parameters.age), (1, 0))
    old_edge = jnp.append(young_edge[1:], parameters.age)
    # The closed form is smooth through a = 0; a floor far below rounding keeps it defined.
    floor = jnp.finfo(old_edge.dtype).eps ** 2 / parameters.age
    is_flat = m.a_squared <= jnp.maximum(floor**2, jnp.finfo(floor.dtype).tiny ** 0.6)
    a, plus, minus = (jnp.where(is_flat, floor, x) for x in (m.a, m.a_plus_h, m.a_minus_h))
    sampled, unsampled = passage.young
    p_slope = sampled * plus + unsampled * m.sampling
    q_slope = p_slope + sampled * m.death + unsampled * minus
    epochs = Epoch(young_edge, old_edge, 2 * a, sampled.log(), p_slope.log(), q_slope.log())
    old_product = epochs.log_product(old_edge)
    is_eventful = (old_edge > young_edge) & (parameters.birth + m.sampling > 0)
    within = jnp.where(is_eventful, jnp.maximum(old_product - epochs.log_u, 0), 0)

    burst, killed, taken = (
        event_chances(parameters, chance)
        for chance in (parameters.burst, parameters.mass_extinction, parameters.mass_sampling)
    )
    old = passage.old
    split = -jnp.log1p(-burst * old.sampled.lower() / (1 + burst * old.unsampled.lower()))
    log_u = flow.before_mass_extinction(flow.before_burst(old, burst), killed).sampled.log()
    seen = jnp.where(taken > 0, softplus(jnp.log(taken) - jnp.log1p(-taken) - log_u), 0)
    jumps = jnp.stack([seen, split, within], 1)
    after = jnp.stack([log_u, old.sampled.log()], 1)
    start = passage.start.sampled.log()
    return Hazards(parameters, epochs, old_product, after, start, jumps, accumulate(jumps))


def event_chances(parameters: Parameters, chance: Array | None) -> Array:
    at_edges = parameters.at_old_edges(chance)
    return jnp.zeros_like(parameters.birth) if at_edges is None else at_edges


def accumulate(jumps: Array) -> Array:
    """The level at which each stage begins, oldest first, and that of the present."""
    # No exponential draw spans `sure`, and a finite level lets a lineage go on after the event.
    sure = 2 - jnp.log(jnp.finfo(jumps.dtype).eps)
    # NaN marks an event whose chance rounded to above 1, or an epoch that nothing reaches.
    jumps = jnp.where(jnp.arange(3) == WITHIN, jumps, jnp.fmin(jumps, sure))
    jumps = jnp.where(jnp.isnan(jumps), jnp.inf, jumps)
    # Summed in order, unlike cumsum, so that rounding gives no width to an empty stage.
    last, levels = lax.scan(lambda a, b: (a + b, a), jumps.dtype.type(0), jumps[::-1].ravel())
    return jnp.append(levels, last)


def search(edges: Array, values: Array, side: str = "right") -> Array:
    method = "compare_all" if len(edges) <= 16 else "scan_unrolled"
    return jnp.searchsorted(edges, values, side=side, method=method)


def locate(table: Hazards, levels: Array, level: Array, speed: float = 1) -> Place:
    """Find levels on a scale on which the hazard within epochs is `speed` times the table's."""
    index = search(levels[1:], level)
    at_present = index == len(levels) - 1
    index = jnp.minimum(index, len(levels) - 2)
    epoch, stage = len(table.jumps) - 1 - index // 3, index % 3
    constants = table.epochs.take(epoch)
    age, log_y = constants.invert(table.old_product[epoch] - (level - levels[index]) / speed)
    inside = stage == WITHIN
    return Place(
        age=jnp.where(at_present, 0, jnp.where(inside, age, constants.old_edge)),
        epoch=epoch,
        stage=stage,
        at_present=at_present,
        log_u=jnp.where(inside, constants.log_sampled(log_y), table.log_u_after[epoch, stage % 2]),
        level=jnp.where(inside, level, levels[index + 1]),
    )


def node_chances(parameters: Parameters, place: Place) -> tuple[Array, Array]:
    """The chances that a node here is a branching, and a sampled ancestor. Else it is a tip."""
    u, epoch, inside = jnp.exp(place.log_u), place.epoch, place.stage == WITHIN
    branching, ancestor = jnp.ones_like(u), jnp.zeros_like(u)
    if parameters.sampling is not None:
        rate = parameters.sampling[epoch]
        sample = jnp.where(rate > 0, rate / (rate + parameters.birth[epoch] * u * u), 0)
        branching = jnp.where(inside, 1 - sample, 1)
        ancestor = (1 - branching) * (1 - parameters.removal[epoch]) * u
    if parameters.mass_sampling is not None:
        taken = place.stage == MASS_SAMPLING
        branching = jnp.where(taken, 0, branching)
        kept = 1 - jnp.pad(parameters.mass_removal, (0, 1))[epoch]
        ancestor = jnp.where(taken, kept * u, ancestor)
    return branching, ancestor


def wait_and_choice(keys: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """An exponential and a uniform number for each lineage."""
    uniform = jax.vmap(lambda key: jax.random.uniform(key, (2,), dtype))(keys)
    return -jnp.log(1 - uniform[:, 0]), uniform[:, 1]


def next_node(table: Hazards, keys: Array, level: Array, _is_real: Array) -> Step:
    wait, choice = wait_and_choice(keys, level.dtype)
    place = locate(table, table.levels, level + wait)
    branching, ancestor = node_chances(table.parameters, place)
    kind = jnp.where(choice < branching + ancestor, Kind.ANCESTOR, Kind.SERIAL)
    kind = jnp.where(choice < branching, Kind.BRANCHING, kind)
    return Step(place.age, jnp.where(place.at_present, Kind.EXTANT, kind), place.level, place.level)
