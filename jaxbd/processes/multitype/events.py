"""What can happen to a lineage, as tables for the simulator, and its random numbers.

Here and in the simulator the last axis runs over lanes, each of which grows one tree.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbd.processes.multitype.rates import Parameters
from jaxbd.trees.tree import Array

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


class Design(NamedTuple):
    """The choices of a simulation that are not numbers."""

    phases: int
    children_differ: bool
    samples_the_past: bool
    lineages: int
    condition: str
    tips: int | None

    def outcomes(self, source: int) -> list[tuple[int, int, bool]]:
        """The lineages that each event leaves, and whether it takes a sample.

        One more than the last phase means no lineage. As a source it is the empty population,
        whose events start the process.
        """
        none, every = self.phases, range(self.phases)
        pairs = [(j, k, False) for j in every for k in every if self.children_differ or j == k]
        if source == none:
            return pairs if self.lineages == 2 else [(j, none, False) for j in every]
        births = pairs if self.children_differ else [(source, source, False)]
        changes = [(j, none, False) for j in every if j != source]
        samples = [(none, none, True), (source, none, True)] * self.samples_the_past
        return [*births, *changes, (none, none, False), *samples]

    @property
    def width(self) -> int:
        """An event's code is 1 + width × source + outcome; 0 is no event."""
        return len(self.outcomes(0))

    def decode(self, code: Array) -> tuple[Array, Array, Array, Array]:
        """The source, the two lineages left, and whether a sample is taken."""
        none, bits = self.phases, self.phases.bit_length()
        table = np.full(1 + (none + 1) * self.width, none * (1 + (1 << bits) + (1 << 2 * bits)))
        for source in range(none + 1):
            for at, (first, second, sample) in enumerate(self.outcomes(source)):
                packed = source | first << bits | second << 2 * bits | sample << 3 * bits
                table[1 + source * self.width + at] = packed
        packed = jnp.asarray(table, jnp.int32).at[code].get(mode="promise_in_bounds")
        source, first, second = ((packed >> at * bits) & ((1 << bits) - 1) for at in range(3))
        return source, first, second, packed >> 3 * bits == 1


class Tables(NamedTuple):
    cumulative: Array
    """By epoch, source and outcome, the rate of that outcome and those before it."""
    young_edges: Array
    first_epoch: Array
    rho: Array
    age: Array


def tabulate(parameters: Parameters, design: Design) -> Tables:
    """The tables of one process, without an axis of lanes."""
    rates, phases = parameters.rates, design.phases
    epochs, dtype = len(rates.death), rates.death.dtype
    age = jnp.zeros((), dtype) if parameters.age is None else parameters.age
    first_epoch = jnp.sum(parameters.breaks <= age, dtype=jnp.int32)

    births = rates.birth.reshape(epochs, phases, -1)
    changes = rates.transition[:, ~np.eye(phases, dtype=bool)].reshape(epochs, phases, phases - 1)
    columns = [births, changes, rates.death[..., None]]
    if design.samples_the_past:
        assert rates.sampling is not None and rates.removal is not None
        columns += [(rates.sampling * p)[..., None] for p in (rates.removal, 1 - rates.removal)]
    starts: Array = parameters.root
    if design.lineages == 2:
        starts = starts[:, None] * births[first_epoch]
        starts = starts.sum(0) if design.children_differ else starts[:, 0]
    starts = jnp.pad(starts, (0, design.width - len(starts)))
    rows = [jnp.concatenate(columns, -1), jnp.broadcast_to(starts, (epochs, 1, design.width))]
    cumulative = jnp.cumsum(jnp.concatenate(rows, 1), -1)
    return Tables(cumulative, jnp.pad(parameters.breaks, (1, 0)), first_epoch, parameters.rho, age)


def uniforms(seed: Array, step: Array, stream: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Two numbers in (0, 1) for each lane."""
    spare = max(0, 32 - jnp.finfo(dtype).nmant)
    first, second = (
        ((bits >> spare).astype(dtype) + 0.5) * 2.0 ** (spare - 32)
        for bits in threefry(seed, step, stream)
    )
    return first, second


def threefry(seed: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """JAX's own generator (Salmon et al. 2011). Written out, it fuses with what it feeds."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    x, y = jnp.uint32(first) + keys[0], jnp.uint32(second) + keys[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[1 - block % 2]:
            x += y
            y = (y << turn | y >> (32 - turn)) ^ x
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + block
    return x, y


def total(rows: Array) -> Array:
    """The sum over the first axis. Written out, a short one stays vectorised across lanes."""
    return reduce(jnp.add, list(rows)) if len(rows) <= 8 else rows.sum(0, dtype=rows.dtype)


def row(table: Array, index: Array) -> Array:
    """Each lane's own entry along the first axis; 0 beyond the end."""
    chosen = np.arange(len(table), dtype=np.int32).reshape(-1, *[1] * (table.ndim - 1)) == index
    return total(jnp.where(chosen, table, 0))


def one_hot(phase: Array, phases: int) -> Array:
    return (np.arange(phases, dtype=np.int32)[:, None] == phase).astype(jnp.int32)
