"""Grow a tree breadth first, many lineages at a time, in a fixed amount of memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.parallel import on_accelerator
from jaxbd.trees.tree import Array, Kind, Tree


class Step(NamedTuple):
    """The node that ends each of several lineages, and the states of those that it starts."""

    age: Array
    kind: Array
    left: Any
    """Also the state of a sampled ancestor's only child."""
    right: Any


def grow(
    step: Callable[[Array, Any, Array], Step],
    key: Array,
    starts: Any,
    age: Array,
    *,
    capacity: int,
    exists: Array,
) -> Tree:
    """The tree that descends from one lineage, or from the two of a root, at `age`.

    A node's random numbers come from its index alone, so the tree does not depend on `capacity`
    or on how many lineages share a pass.

    Args:
        step: Takes lineages' keys and states, and a mask of those that are real.
        starts: The states of the starting lineages, stacked.
        exists: If false, the result has no nodes.
    """
    lineages = len(jax.tree.leaves(starts)[0])
    crown = lineages - 1
    width = _lanes(capacity)
    lane = jnp.arange(width, dtype=jnp.int32)
    length = max(capacity, 3) + 2 * width

    def buffer(head: Array, offset: int, size: int) -> Array:
        return jnp.pad(head, (offset, size - offset - len(head)))

    # Node i hands its children their states in slots 2i + 2 and 2i + 3; slot 0 is the stem's.
    inherited = (jnp.full(lineages, age), starts)
    states = jax.tree.map(lambda a: buffer(a, 2 * crown, 2 * length + 2), inherited)
    slots = buffer(jnp.array([0, 2, 3] if crown else [0], jnp.int32), 0, length)
    ages = buffer(jnp.full(1, age), 0, length)
    kinds = buffer(jnp.array([Kind.BRANCHING], jnp.int8), 0, length)

    def expand(carry: tuple) -> tuple:
        done, size, ages, kinds, slots, states, (oldest, state) = carry
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, done + lane)
        is_real = done + lane < size
        node = step(keys, state, is_real)
        node_age = jnp.minimum(node.age, oldest)
        kind = jnp.where(is_real, node.kind, 0).astype(jnp.int8)

        children = (2 * (kind == Kind.BRANCHING) + (kind == Kind.ANCESTOR)).astype(jnp.int32)
        through = jnp.cumsum(children, dtype=jnp.int32)
        side = jnp.arange(2, dtype=jnp.int32)
        place = jnp.where(side < children[:, None], (through - children)[:, None] + side, 2 * width)
        own = 2 * (done + lane)[:, None] + 2 + side
        queued = jnp.zeros(2 * width, jnp.int32).at[place.ravel()].set(own.ravel(), mode="drop")

        def hand_down(buffer: Array, left: Array, right: Array) -> Array:
            pairs = jnp.stack([left, right], 1).ravel().astype(buffer.dtype)
            return lax.dynamic_update_slice(buffer, pairs, [2 * done + 2])

        states = jax.tree.map(hand_down, states, (node_age, node.left), (node_age, node.right))
        ages = lax.dynamic_update_slice(ages, node_age.astype(ages.dtype), [done])
        kinds = lax.dynamic_update_slice(kinds, kind, [done])
        slots = lax.dynamic_update_slice(slots, queued, [size])
        done = jnp.minimum(done + width, size)
        return done, size + through[-1], ages, kinds, slots, states, fetch(done, slots, states)

    # Reading after the writes, not before them, spares XLA a copy of each buffer in each pass.
    def fetch(done: Array, slots: Array, states: Any) -> Any:
        slot = lax.dynamic_slice(slots, [done], [width])
        return jax.tree.map(lambda a: a[slot], states)

    done, size = (jnp.where(exists, n, 0).astype(jnp.int32) for n in (crown, 1 + 2 * crown))
    done, size, ages, kinds, slots, *_ = lax.while_loop(
        lambda carry: (carry[0] < carry[1]) & (carry[1] <= capacity),
        expand,
        (done, size, ages, kinds, slots, states, fetch(done, slots, states)),
    )
    used = jnp.arange(capacity) < done
    return Tree(
        ages=jnp.where(used, ages[:capacity], 0),
        parents=jnp.where(used, slots[:capacity] // 2 - 1, -1),
        kinds=jnp.where(used, kinds[:capacity], 0),
        origin=age,
        tolerance=jnp.zeros_like(age),
        overflow=size > capacity,
    )


def _lanes(capacity: int) -> int:
    """Lineages in a pass: on a CPU idle lanes cost time, and elsewhere passes do."""
    if on_accelerator():
        return min(capacity, 1 << 14)
    return min(512, max(16, (1 << capacity.bit_length() // 2) // 4))
