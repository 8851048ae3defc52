"""The chance that a lineage is ever sampled, from the present back to the start.

Write that chance as p / (p + e) and its complement E as e / (p + e). Within an epoch (p, e) obeys
a linear equation with matrix M = [[h, sampling], [death, -h]], h = (birth - death + sampling) / 2,
so that exp(Mt) = cosh(at) I + sinh(at) / a M with a² = h² + death · sampling. The density of an
unbranched lineage is D(t) = (p + e)⁻², starting from p + e = 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes import parallel
from jaxbd.processes.arithmetic import Arithmetic, Number, select, stack
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.trees.tree import Array

# Below this value of a·t a series in a² is used, exact to rounding: a itself has a kink at 0.
SERIES_BELOW = 0.25


class Fate(NamedTuple):
    """Whether a lineage leaves a sample. Both chances are kept, because either can be tiny."""

    sampled: Number
    unsampled: Number


class Generator(NamedTuple):
    """The matrix M of each epoch, with a ± h formed without cancellation."""

    h: Array
    death: Array
    sampling: Array
    a_squared: Array
    a: Array
    a_plus_h: Array
    a_minus_h: Array


class Passage(NamedTuple):
    """The fate at both edges of each epoch, before that old edge's events, and at the start."""

    young: Fate
    old: Fate
    start: Fate
    log_lineage: Array
    """log D across each whole epoch."""
    stiffness: Array
    """a times each epoch's width, where that is large."""


def generator(parameters: Parameters) -> Generator:
    birth, death, sampling = parameters.birth, parameters.death, parameters.sampling
    if sampling is None:
        h, sampling = (birth - death) / 2, jnp.zeros_like(birth)
        # The zero must be a constant: as a - |h| it would cancel a huge derivative badly.
        plus, minus = jnp.where(h > 0, 2 * h, 0), jnp.where(h > 0, 0, -2 * h)
        return Generator(h, death, sampling, h * h, (plus + minus) / 2, plus, minus)
    h = (birth - death + sampling) / 2
    a_squared = h * h + death * sampling
    a = jnp.sqrt(jnp.where(a_squared > jnp.finfo(h.dtype).tiny ** 0.6, a_squared, 1))
    larger = a + jnp.where(h > 0, h, -h)
    smaller = death * sampling / larger
    plus, minus = jnp.where(h > 0, larger, smaller), jnp.where(h > 0, smaller, larger)
    return Generator(h, death, sampling, a_squared, a, plus, minus)


def hyperbolic(
    a_squared: Array, a: Array, t: Array, using: Arithmetic
) -> tuple[Array, Number, Array, Array]:
    """Terms with cosh(at) + x sinh(at) / a = exp(scale) · (base + (x if near else a + x) · slope).

    Returns `near`, `base`, `slope` and `scale`.
    """
    square = a_squared * t * t
    near = square < SERIES_BELOW**2
    square, far_a = jnp.where(near, square, 0), jnp.where(near, 1, a)
    cosh = sinh = 1.0
    for k in range(10, 0, -2):
        cosh = 1 + cosh * square * (1 / (k * (k - 1)))
        sinh = 1 + sinh * square * (1 / (k * (k + 1)))
    decay = using.exp(-2 * far_a * t)
    slope = jnp.where(near, sinh * t, (1 - using.lower(decay)) / (2 * far_a))
    return near, select(near, using.lift(cosh), decay), slope, jnp.where(near, 0, far_a * t)


def propagator(m: Generator, t: Array, using: Arithmetic) -> tuple[list[Number], Array]:
    """The entries of exp(Mt), row by row, and the log of the factor taken out of them."""
    near, base, slope, scale = hyperbolic(m.a_squared, m.a, t, using)
    first = base + using.lift(slope * jnp.where(near, m.h, m.a_plus_h))
    last = base + using.lift(slope * jnp.where(near, -m.h, m.a_minus_h))
    return [first, using.lift(slope * m.sampling), using.lift(slope * m.death), last], scale


def advance(fate: Fate, entries: list[Number]) -> tuple[Fate, Number]:
    """The fate further back in the same epoch, and the p + e that normalised it."""
    p = entries[0] * fate.sampled + entries[1] * fate.unsampled
    e = entries[2] * fate.sampled + entries[3] * fate.unsampled
    total = p + e
    return Fate(p / total, e / total), total


def before_burst(fate: Fate, burst: Array) -> Fate:
    sampled, unsampled = fate
    twin = unsampled * burst
    return Fate(sampled + sampled * twin, unsampled * (1 - burst) + unsampled * twin)


def before_mass_extinction(fate: Fate, killed: Array) -> Fate:
    return Fate(fate.sampled * (1 - killed), fate.unsampled + fate.sampled * killed)


def before_mass_sampling(fate: Fate, taken: Array) -> Fate:
    return Fate(fate.sampled + fate.unsampled * taken, fate.unsampled * (1 - taken))


def passage(parameters: Parameters, using: Arithmetic) -> Passage:
    entries, scale = propagator(generator(parameters), parameters.widths(), using)
    young, start = carry(parameters, entries, using)
    old, total = advance(young, entries)
    return Passage(young, old, start, -2 * (scale + using.log(total)), scale)


def carry(parameters: Parameters, entries: list[Number], using: Arithmetic) -> tuple[Fate, Fate]:
    """The fate at each young edge and at the start, through these propagators and every break."""
    backwards = [
        (before_burst, parameters.burst),
        (before_mass_extinction, parameters.mass_extinction),
        (before_mass_sampling, parameters.mass_sampling),
    ]
    events = [(cross, parameters.at_old_edges(p)) for cross, p in backwards if p is not None]
    present = using.lift(jnp.stack([parameters.rho, 1 - parameters.rho]))
    # A burst is quadratic in the fate, so it has no matrix.
    if parallel.on_accelerator() and parameters.burst is None:
        return _carry_at_once(present, entries, events)

    # Stacked rows keep the loop body small enough for XLA to compile it as one CPU kernel.
    def through_epoch(state: Number, row: Number) -> tuple[Number, Number]:
        fate, _ = advance(Fate(state[0], state[1]), [row[i] for i in range(4)])
        for i, (cross, _) in enumerate(events):
            fate = cross(fate, using.lower(row[4 + i]))
        return stack(list(fate)), state

    rows = stack(entries + [using.lift(p) for _, p in events])
    start, states = lax.scan(jax.checkpoint(through_epoch, prevent_cse=False), present, rows)
    return Fate(states[:, 0], states[:, 1]), Fate(start[0], start[1])


def _carry_at_once(
    present: Number, entries: list[Number], events: list[tuple[Callable[..., Fate], Array]]
) -> tuple[Fate, Fate]:
    left, right = Fate(entries[0], entries[2]), Fate(entries[1], entries[3])
    for cross, chance in events:
        left, right = cross(left, chance), cross(right, chance)
    products = parallel.running_products((left[0], right[0], left[1], right[1]))
    first = Fate(present[0], present[1])
    later, _ = advance(first, list(products))
    young = jax.tree.map(lambda a, b: jnp.append(a, b[:-1]), first, later)
    return young, jax.tree.map(lambda a: a[-1], later)


class Lineage(NamedTuple):
    """What log D needs within each epoch: p + e = cosh(at) + rate · sinh(at) / a."""

    a_squared: Array
    a: Array
    rate: Array
    a_plus_rate: Number

    def log_density(self, offset: Array, using: Arithmetic) -> Array:
        """log D from each young edge to `offset` before it."""
        a_squared, a, rate, a_plus_rate = self
        near, base, slope, scale = hyperbolic(a_squared, a, offset, using)
        return -2 * (scale + using.log(base + select(near, using.lift(rate), a_plus_rate) * slope))


def lineage(m: Generator, young: Fate, using: Arithmetic) -> Lineage:
    sampled, unsampled = young
    rate = (m.h + m.death) * using.lower(sampled) + (m.sampling - m.h) * using.lower(unsampled)
    a_plus_rate = sampled * (m.a_plus_h + m.death) + unsampled * (m.a_minus_h + m.sampling)
    return Lineage(m.a_squared, m.a, rate, a_plus_rate)
