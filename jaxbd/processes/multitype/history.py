"""Forwards in time: the events of a whole population, which is only a count for each phase."""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.processes.multitype.events import Design, Tables, one_hot, row, total, uniforms
from jaxbd.trees.tree import Array


class History(NamedTuple):
    steps: Array
    codes: Array
    """By step. A population that starts again leaves its failed attempts before the last."""
    ages: Array | None
    """By step; None if it stops at a number of tips, when ages are drawn on the way back."""
    alive: Array
    samples: Array
    age: Array
    epoch: Array
    running: Array
    randoms: tuple[Array, ...]
    """For the next step. Made ahead, they are not made again for each of their uses."""


def grow_population(
    tables: Tables, seed: Array, stream: Array, wanted: Array, design: Design, events: int
) -> History:
    """Gillespie's algorithm. A lane that is still running afterwards had too many events."""
    phases, lanes, dtype = design.phases, len(wanted), tables.rho.dtype
    code_type = np.min_scalar_type((phases + 1) * design.width)

    def randoms(step: Array) -> tuple[Array, ...]:
        waits = [] if design.tips else [-jnp.log(uniforms(seed, step, stream + 1, dtype)[0])]
        return *uniforms(seed, step, stream, dtype), *waits

    def advance(now: History) -> History:
        is_empty = total(now.alive) == 0
        age = jnp.where(is_empty, tables.age, now.age)
        epoch = jnp.where(is_empty, tables.first_epoch, now.epoch)
        cumulative = _of_epoch(tables.cumulative, epoch)
        rates = now.alive * cumulative[:-1, -1]
        through = list(accumulate(rates))
        which, what = now.randoms[:2]
        source = sum((part <= which * through[-1]).astype(jnp.int32) for part in through)
        own = row(cumulative, source)
        outcome = total((own[:-1] <= what * own[-1]).astype(jnp.int32))
        # With no lineage that can act, the source is the empty population.
        happens = now.running & (is_empty | (source < phases))

        ages = now.ages
        if design.tips is None:
            wait = now.randoms[2] / through[-1]
            age, edge = age - jnp.where(is_empty, 0, wait), _of_epoch(tables.young_edges, epoch)
            crosses = now.running & ~(age >= edge)
            happens &= ~crosses
            age, epoch = jnp.where(crosses, edge, age), epoch - crosses
            ages = lax.dynamic_update_index_in_dim(ages, age, now.steps, 0)
        code = lax.optimization_barrier(jnp.where(happens, 1 + source * design.width + outcome, 0))
        codes = lax.dynamic_update_index_in_dim(now.codes, code.astype(code_type), now.steps, 0)

        source, first, second, is_sample = design.decode(code)
        alive = now.alive + one_hot(first, phases) + one_hot(second, phases)
        alive -= one_hot(source, phases)
        samples = now.samples
        if design.samples_the_past:
            samples = jnp.where(is_empty & now.running, 0, samples + is_sample)
        if design.tips is None:
            again = design.condition != "none"
            again &= (samples == 0) | (design.condition == "survival")
            running = now.running & (epoch >= 0) & ((total(alive) > 0) | again)
        else:
            running = now.running & (samples + total(tables.rho * alive) < design.tips)
            age, epoch = now.age, now.epoch
        steps = now.steps + 1
        return History(steps, codes, ages, alive, samples, age, epoch, running, randoms(steps))

    start = History(
        steps=jnp.int32(0),
        codes=jnp.zeros((events, lanes), code_type),
        ages=None if design.tips else jnp.zeros((events, lanes), dtype),
        alive=jnp.zeros((phases, lanes), jnp.int32),
        samples=jnp.zeros(lanes, jnp.int32),
        age=tables.age,
        epoch=tables.first_epoch,
        running=wanted,
        randoms=randoms(jnp.int32(0)),
    )
    return lax.while_loop(lambda now: now.running.any() & (now.steps < events), advance, start)


def _of_epoch(table: Array, epoch: Array) -> Array:
    if len(table) == 1:
        return table[0]
    return jnp.take_along_axis(table, epoch.reshape(*[1] * (table.ndim - 1), -1), 0, mode="clip")[0]
