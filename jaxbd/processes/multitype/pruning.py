"""Felsenstein's pruning over a schedule, with a derivative that costs one pass back down.

Automatic differentiation would add to the cotangent of every node in every step, which is
quadratic on a ladder. So would be a copy of all nodes in every step, which XLA may make if a
step reads them before it writes. Each step therefore first stores the result of the one before.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.multitype.matrices import apply, apply_transposed, inverse, product, rows
from jaxbd.trees.tree import Array


class Slots(NamedTuple):
    """By step, lane and child. A branch's matrix is top × late × early × foot⁻¹ × diag(factors)."""

    top: Array
    """One for both children."""
    late: Array
    early: Array
    foot: Array
    factors: Array
    splits: Array | None
    """One for both: rates by the phases of parent and children. None if all three agree."""


class Links(NamedTuple):
    below: Array
    above: Array
    exists: Array
    is_instant: Array
    """Branches without length, and those that do not exist."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def prune(finish: Callable[[Array, Any], Array], ends: Any, slots: Slots, links: Links) -> Array:
    """`finish(D, ends)` for the partial likelihoods D of the last slot.

    Args:
        finish: A log likelihood, so that scaling D adds the log of the scale.
    """
    branches = _carriers(slots, inverse(slots.foot), links) * slots.factors[..., None, :]
    partials, scales = _upward(branches, slots.splits, links.below)
    return finish(partials[-1], ends) + jnp.log(scales).sum()


@prune.defjvp
def _differentiate(
    finish: Callable[[Array, Any], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (ends, slots, links), (d_ends, moved, _) = primals, tangents
    undo = inverse(slots.foot)
    carriers = _carriers(slots, undo, links)
    branches = carriers * slots.factors[..., None, :]
    partials, scales = _upward(branches, slots.splits, links.below)
    value, (at_top, by_ends) = jax.value_and_grad(finish, (0, 1))(partials[-1], ends)
    children = rows(partials, links.below)
    tops = apply(branches, children)
    outside = _downward(branches, slots.splits, tops, scales, links.above, at_top)

    # Each matrix of a branch lies between what comes down to it and what comes up to it.
    down = [jnp.where(links.exists[..., None], _to_children(outside, tops, slots.splits), 0)]
    for matrix in slots.top[..., None, :, :], slots.late, slots.early, undo:
        down.append(apply_transposed(matrix, down[-1]))
    up = [apply(undo, slots.factors * children)]
    for matrix in slots.early, slots.late:
        up.append(apply(matrix, up[-1]))
    by_top = _outer(down[0], up[2])
    slopes = Slots(
        top=by_top[..., 0, :, :] + by_top[..., 1, :, :],
        late=_outer(down[1], up[1]),
        early=_outer(down[2], up[0]),
        foot=-_outer(down[4], up[0]),
        factors=apply_transposed(carriers, down[0]) * children,
        splits=None,
    )
    if slots.splits is not None:
        pairs = _outer(tops[..., 0, :], tops[..., 1, :])
        slopes = slopes._replace(splits=outside[..., None, None] * pairs[..., None, :, :])
    terms = jax.tree.map(lambda a, b: jnp.sum(a * b), (by_ends, slopes), (d_ends, moved))
    return value + jnp.log(scales).sum(), sum(jax.tree.leaves(terms))


def _carriers(slots: Slots, undo: Array, links: Links) -> Array:
    """Rounding must neither make an entry negative nor let a phase change in no time."""
    matrices = product(product(slots.top[..., None, :, :], slots.late), product(slots.early, undo))
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    exact = jnp.where(links.is_instant[..., None, None], identity, matrices.clip(0))
    moving = jnp.where(links.exists[..., None, None], matrices - lax.stop_gradient(matrices), 0)
    return lax.stop_gradient(exact) + moving


def _outer(left: Array, right: Array) -> Array:
    return left[..., None] * right[..., None, :]


def _to_children(outside: Array, tops: Array, splits: Array | None) -> Array:
    sisters = tops[..., ::-1, :]
    if splits is None:
        return outside[..., None, :] * sisters
    return apply((outside[..., None, None] * splits).sum(-3)[..., None, :, :], sisters)


def _upward(branches: Array, splits: Array | None, below: Array) -> tuple[Array, Array]:
    """Each slot's partial likelihoods after a row of ones, and what they were divided by."""
    steps, width, _, phases, _ = branches.shape

    def step(carried: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], Array]:
        before, branches, splits, below = own
        partials = lax.dynamic_update_slice_in_dim(*carried, 1 + before * width, 0)
        tops = apply(branches, rows(partials, below))
        left, right = tops[:, 0], tops[:, 1]
        joined = left * right if splits is None else apply(apply(splits, right[:, None]), left)
        scale = joined.max(-1)
        joined /= jnp.where(scale > 0, scale, 1)[:, None]
        return (partials, joined), scale

    ones = jnp.ones((1 + steps * width, phases), branches.dtype)
    own = (jnp.arange(steps) - 1).clip(0), branches, splits, below
    (partials, last), scales = lax.scan(step, (ones, ones[:width]), own)
    return partials.at[-width:].set(last), scales


def _downward(
    branches: Array, splits: Array | None, tops: Array, scales: Array, above: Array, at_top: Array
) -> Array:
    """The derivative of the result by each slot's partial likelihoods before their scaling."""
    steps, width, _, phases = tops.shape
    # A phase that is impossible, yet would explain the rest far better, has no finite slope.
    largest = jnp.finfo(tops.dtype).max ** 0.5
    shrink = jnp.where(scales > 0, 1 / jnp.where(scales > 0, scales, 1), 0)

    def step(carried: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], Array]:
        before, branches, splits, tops, shrink, above = own
        passed = lax.dynamic_update_slice_in_dim(*carried, 1 + 2 * before * width, 0)
        outside = rows(passed, above) * shrink[:, None]
        down = apply_transposed(branches, _to_children(outside, tops, splits))
        return (passed, jnp.minimum(down, largest).reshape(-1, phases)), outside

    # The stem hears from one more row, after all branches.
    passed = jnp.pad(at_top[None], [(1 + 2 * steps * width, 0), (0, 0)])
    above = jnp.asarray(above).at[-1, -1].set(len(passed) - 1)
    own = jnp.minimum(jnp.arange(steps) + 1, steps - 1), branches, splits, tops, shrink, above
    return lax.scan(step, (passed, jnp.zeros_like(passed[: 2 * width])), own, reverse=True)[1]
