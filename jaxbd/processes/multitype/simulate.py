"""Trees with states from a multitype process, many at a time."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.multitype.events import Design, Tables, threefry, total
from jaxbd.processes.multitype.genealogy import KIND_BITS, Genealogy, trace_back
from jaxbd.processes.multitype.history import History, grow_population
from jaxbd.processes.parallel import on_accelerator
from jaxbd.trees.tree import Array, Kind, Tree

EVENTS_PER_NODE = 8
"""For each node of capacity, the events that a whole population may have."""
MOST_ATTEMPTS = 10_000
_STREAMS = 5
_CPU_LANES, _EVENTS_AT_ONCE = 100, 1 << 26


def draw(tables: Tables, seeds: Array, wanted: Array, design: Design, capacity: int) -> Tree:
    """One tree for each row of the arguments, with phases as states. It is empty if not wanted.

    A tree depends on its own row alone, and not on `capacity`. Under `vmap` the rows of all calls
    are drawn together.
    """

    @jax.custom_batching.custom_vmap
    def rows(*args: Any) -> Tree:
        return _in_blocks(args, design, capacity)

    @rows.def_vmap
    def merged(size: int, batched: list[Any], *args: Any) -> tuple[Tree, Any]:
        def flat(part: Array, has_axis: bool) -> Array:
            part = part if has_axis else jnp.broadcast_to(part, (size, *part.shape))
            return part.reshape(size * part.shape[1], *part.shape[2:])

        trees = rows(*jax.tree.map(flat, list(args), list(batched)))
        trees = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), trees)
        return trees, jax.tree.map(lambda _: True, trees)

    return rows(tables, seeds, wanted)


def _in_blocks(args: tuple, design: Design, capacity: int) -> Tree:
    """Blocks keep the histories within a bounded memory, and on a CPU the trees in its cache."""
    count = len(args[-1])
    most = max(1, _EVENTS_AT_ONCE // (EVENTS_PER_NODE * capacity))
    if not on_accelerator():
        most = min(most, _CPU_LANES)
    blocks = max(1, -(-count // most))
    lanes = max(1, -(-count // blocks))

    def by_block(part: Array) -> Array:
        part = jnp.pad(part, [(0, blocks * lanes - count)] + [(0, 0)] * (part.ndim - 1))
        return jnp.moveaxis(part.reshape(blocks, lanes, *part.shape[1:]), 1, -1)

    blocked = jax.tree.map(by_block, args)
    trees = lax.map(lambda own: _block(*own, design, capacity), blocked)  # type: ignore[call-arg]
    return jax.tree.map(lambda a: a.reshape(blocks * lanes, *a.shape[2:])[:count], trees)


def _block(tables: Tables, seed: Array, wanted: Array, design: Design, capacity: int) -> Tree:
    nodes = 2 * design.tips - 1 if design.tips else capacity

    def attempt(number: Array, wanted: Array) -> tuple[Genealogy, Array]:
        stream = _STREAMS * number
        history = grow_population(tables, seed, stream, wanted, design, EVENTS_PER_NODE * capacity)
        extant = _sample_the_present(history, tables.rho, seed, stream + 2, design)
        whole = wanted & ~history.running
        found = trace_back(history, extant, tables, seed, stream + 3, whole, design, nodes)
        is_tree = found.meets_condition
        return found, history.running | (is_tree & (found.root < 0))

    def pending(found: Genealogy, overflow: Array) -> Array:
        return wanted & ~found.meets_condition & ~overflow

    def again(state: tuple) -> tuple:
        number, *old = state
        redo = pending(*old)

        def newer(new: Array, old: Array) -> Array:
            return jnp.where(redo.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        return number + 1, *jax.tree.map(newer, attempt(number, redo), tuple(old))

    if design.condition == "none" or (design.tips and design.lineages == 1):
        found, overflow = attempt(jnp.int32(0), wanted)
    else:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0), wanted))
        _, found, overflow = lax.while_loop(
            lambda state: pending(*state[1:]).any() & (state[0] < MOST_ATTEMPTS),
            again,
            (jnp.int32(0), *nothing),
        )
        overflow |= pending(found, overflow)
    return _as_tree(found, overflow, tables, design)


def _sample_the_present(
    history: History, rho: Array, seed: Array, stream: Array, design: Design
) -> Array:
    """How many living lineages of each phase become tips."""
    if design.tips is None:
        keys = jax.random.wrap_key_data(
            jnp.stack(threefry(seed, 0, stream), 1), impl="threefry2x32"
        )
        each = jax.vmap(partial(jax.random.binomial, dtype=float), (0, 1, 1), 1)
        return each(keys, history.alive.astype(float), rho).astype(jnp.int32)
    # The tips that are missing are shared out in proportion to those that are expected.
    expected = rho * history.alive
    share = (design.tips - history.samples) / jnp.maximum(total(expected), 1)
    through = jnp.floor(jnp.cumsum(expected, 0) * share + 0.5).astype(jnp.int32)
    return jnp.diff(through, axis=0, prepend=0).astype(jnp.int32)


def _as_tree(found: Genealogy, overflow: Array, tables: Tables, design: Design) -> Tree:
    ages, parents, marks = found.ages, found.parents, found.marks
    index, root = jnp.arange(ages.shape[1], dtype=jnp.int32), found.root[:, None]
    if design.tips is None or design.samples_the_past:
        own = (index + root).clip(0, len(index) - 1)
        ages, parents, marks = (jnp.take_along_axis(a, own, 1) for a in (ages, parents, marks))
    used = (found.meets_condition & ~overflow)[:, None] & (index + root < len(index))
    kinds = jnp.where(used, marks & ((1 << KIND_BITS) - 1), 0).astype(jnp.int8)
    phase = jnp.where(kinds > int(Kind.BRANCHING), marks >> KIND_BITS, -1)
    origin = found.origin if design.tips else tables.age
    return Tree(
        ages=jnp.where(used, ages, 0),
        parents=jnp.where(used & (index > 0), parents - root, -1),
        kinds=kinds,
        origin=origin,
        tolerance=jnp.zeros_like(origin),
        overflow=overflow,
        states=phase[..., None] == jnp.arange(design.phases),
    )
