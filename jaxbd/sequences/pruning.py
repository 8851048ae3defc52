"""Felsenstein's (1981) pruning, with a gradient from one more pass (Ji et al. 2020).

A vector of partial likelihoods is (category, base, pattern). Each is scaled to sum to 1 for every
pattern, so that nothing underflows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.trees.alignment import ANY
from jaxbd.trees.tree import Array, array_module, is_traced

_WIDTH = 32


class Patterns(NamedTuple):
    """The distinct columns of an alignment, how often each occurs, and the pattern of each site."""

    states: Array
    counts: Array
    of_site: Array


class Partials(NamedTuple):
    """For each slot of a genealogy: its vector, and the factor that scaled it."""

    vectors: Array
    factors: Array

    def put(self, slot: Array, product: Array) -> Partials:
        factor = 1 / jnp.maximum(total(product), jnp.finfo(product.dtype).tiny)
        return Partials(put(self.vectors, slot, product * factor), put(self.factors, slot, factor))


def compress(states: Array) -> Patterns:
    """Padded with empty patterns to a multiple of the widest vector instruction."""
    columns, counts, of_site = states, np.ones(states.shape[1]), np.arange(states.shape[1])
    if not is_traced(states):
        columns, of_site, counts = np.unique(states, False, True, True, axis=1)
    room = -len(counts) % _WIDTH
    padded = array_module(columns).pad(columns, ((0, 0), (0, room)), constant_values=ANY)
    return Patterns(padded, np.pad(counts * 1.0, (0, room)), of_site.ravel())


def take(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def upward(matrices: Array, vector: Array) -> Array:
    """From the foot of a branch to its top. Written out, it is one vectorised loop."""
    return sum(matrices[:, :, j, None] * vector[:, None, j] for j in range(4))


def downward(matrices: Array, vector: Array) -> Array:
    return upward(matrices.swapaxes(1, 2), vector)


def total(vector: Array) -> Array:
    return sum(vector.reshape(-1, vector.shape[-1]))


def pipeline(
    count: Array, fetch: Callable[[Any, Array], Any], work: Callable[[Any, Any], Any], state: Any
) -> Any:
    """`state = work(state, fetch(state, i))` for each i below `count`.

    Each turn fetches for the next. XLA would otherwise fuse the fetching into the work, which then
    is not vectorised, and copy every buffer that a turn both reads and writes.
    """

    def turn(i: Array, carried: tuple[Any, Any]) -> tuple[Any, Any]:
        state = work(*carried)
        return state, fetch(state, i + 1)

    return lax.fori_loop(0, count, turn, (state, fetch(state, 0)))[0]


def prune(matrices: Array, states: Array, steps: Array) -> Partials:
    """`matrices` is (slot, category, 4, 4), and `steps` is from `genealogy.postorder`."""
    slots, categories = matrices.shape[:2]
    bases = np.array([[1], [2], [4], [8]], np.uint8)
    tips = jnp.pad(states, ((0, slots - len(states)), (0, 0)))[:, None, None] & bases > 0
    vectors = jnp.broadcast_to(tips, (slots, categories, *tips.shape[2:])).astype(matrices.dtype)

    def fetch(partials: Partials, i: Array) -> Any:
        left, right, own = take(steps, i)
        return own, [(take(matrices, c), take(partials.vectors, c)) for c in (left, right)]

    def work(partials: Partials, fetched: Any) -> Partials:
        own, (left, right) = fetched
        return partials.put(own, upward(*left) * upward(*right))

    return pipeline(len(steps), fetch, work, Partials(vectors, jnp.ones_like(vectors[:, 0, 0])))


def by_pattern(partials: Partials, at_root: Array, steps: Array) -> tuple[Array, Array]:
    """Each pattern's log likelihood, and its scaled likelihood. `at_root` is (category, base)."""
    scaled = total(at_root[..., None] * take(partials.vectors, steps[-1, 2]))
    return jnp.log(scaled) - jnp.log(partials.factors[len(steps) + 1 :]).sum(0), scaled


@jax.custom_jvp
def log_likelihood(
    matrices: Array, at_root: Array, states: Array, counts: Array, steps: Array
) -> Array:
    return counts @ by_pattern(prune(matrices, states, steps), at_root, steps)[0]


@log_likelihood.defjvp
def _change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    matrices, at_root, states, counts, steps = primals
    partials, root = prune(matrices, states, steps), steps[-1, 2]
    logs, scaled = by_pattern(partials, at_root, steps)
    shares = counts / scaled
    # The root's own matrix is the identity, and its slope is cleared below.
    matrices = put(
        matrices, root, jnp.broadcast_to(jnp.eye(4, dtype=shares.dtype), matrices.shape[1:])
    )

    def fetch(outside: Array, i: Array) -> Any:
        left, right, own = take(steps[::-1], i)
        children = [(c, take(matrices, c), take(partials.vectors, c)) for c in (left, right)]
        return take(matrices, own), take(outside, own) * take(partials.factors, own), children

    def work(outside: Array, fetched: Any) -> Array:
        matrix, above, ((left, *of_left), (right, *of_right)) = fetched
        here = downward(matrix, above)
        outside = put(outside, left, here * upward(*of_right))
        return put(outside, right, here * upward(*of_left))

    # At the top of each branch: the derivative in the message that comes up it.
    outside = put(jnp.zeros_like(partials.vectors), root, at_root[..., None] * shares)
    outside = pipeline(len(steps), fetch, work, outside)
    slopes = put(_outer_sums(outside, partials.vectors), root, jnp.zeros_like(matrices[0]))
    change = jnp.sum(slopes * tangents[0])
    change += jnp.sum((take(partials.vectors, root) @ shares) * tangents[1])
    return counts @ logs, change


def _outer_sums(first: Array, second: Array) -> Array:
    return jnp.einsum("scip,scjp->scij", first, second)
