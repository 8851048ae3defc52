"""Arithmetic on many small matrices, written out so that XLA fuses it into single loops."""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.trees.tree import Array

_MOST_WRITTEN_OUT = 6


def computed_once(value: Array) -> Array:
    """Keep XLA from computing a value again for each element that is made from it.

    It never repeats a division. JAX 0.10 drops `optimization_barrier` before it fuses.
    """
    return value / (1 + 0 * lax.stop_gradient(value))


def product(left: Array, right: Array) -> Array:
    size = left.shape[-1]
    if size > _MOST_WRITTEN_OUT:
        return left @ right
    terms = (left[..., at, None] * right[..., None, at, :] for at in range(size))
    return computed_once(reduce(jnp.add, terms))


def apply(matrices: Array, vectors: Array) -> Array:
    return product(matrices, vectors[..., None])[..., 0]


def apply_transposed(matrices: Array, vectors: Array) -> Array:
    return product(vectors[..., None, :], matrices)[..., 0, :]


def inverse(matrices: Array) -> Array:
    """Gauss-Jordan elimination without pivoting, which suits matrices with a heavy diagonal."""
    index = np.arange(matrices.shape[-1])
    if len(index) > _MOST_WRITTEN_OUT:
        return jnp.linalg.inv(matrices)
    for at in index:
        is_row, is_column = (index == at)[:, None], index == at
        row = (
            jnp.where(is_column, 1, matrices[..., at, None, :]) / matrices[..., at, None, at, None]
        )
        others = jnp.where(is_column, 0, matrices) - matrices[..., at, None] * row
        matrices = computed_once(jnp.where(is_row, row, others))
    return matrices


def rows(table: Array, index: Array) -> Array:
    """`table[index]`, for indices that are known to be in range."""
    table = jnp.asarray(table)
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
