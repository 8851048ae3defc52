"""Evaluate a scalar function by a fast route, and by a sure one only when the first is unsure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxbd.trees.tree import Array


class Fallback(Enum):
    """How much of the sure route to compile. It is seldom taken, yet most of the compilation."""

    NONE = auto()
    """NaN stands where it would be needed."""
    VALUE = auto()
    """The value is mended, and the gradient stays the fast route's."""
    FULL = auto()


traced_fallback = ContextVar("traced_fallback", default=Fallback.FULL)


@contextmanager
def gradients_only_guide() -> Iterator[None]:
    """Trace densities for a Metropolis sampler, which is exact whatever gradient guides it."""
    token = traced_fallback.set(Fallback.VALUE)
    try:
        yield
    finally:
        traced_fallback.reset(token)


@jax.custom_batching.custom_vmap
def all_in_batch(flag: Array) -> Array:
    return flag


@all_in_batch.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    # With a batched predicate `cond` would run both branches every time.
    return all_in_batch(jnp.all(flag)), False


def _unless(trusted: Array, result: Any, recompute: Callable[[], Any]) -> Any:
    def mend() -> Any:
        return jax.tree.map(lambda a, b: jnp.where(trusted, a, b), result, recompute())

    return lax.cond(all_in_batch(trusted), lambda: result, mend)


def with_fallback(
    fast: Callable[..., tuple[Array, Array]],
    sure: Callable[..., Array],
    *args: Any,
    fallback: Fallback,
) -> Array:
    """The value of `fast(*args) -> (value, trusted)`, or of `sure(*args)` where it is not trusted.

    The gradient is taken inside each branch. Differentiating through the `cond` would allocate
    the sure route's residuals on every call, and let the fast route's NaNs into the result.
    """
    if fallback is Fallback.NONE:
        value, trusted = fast(*args)
        return jnp.where(trusted, value, jnp.nan)
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def evaluate(*leaves: Array) -> Array:
        args = structure.unflatten(leaves)
        value, trusted = fast(*args)
        return _unless(trusted, value, lambda: sure(*args))

    def differentiate(
        leaves: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[Array, Array]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        point = {i: leaves[i] for i in moving}

        def at(point: dict[int, Array]) -> Any:
            return structure.unflatten([point.get(i, leaf) for i, leaf in enumerate(leaves)])

        (value, trusted), slope = jax.value_and_grad(lambda p: fast(*at(p)), has_aux=True)(point)
        if fallback is Fallback.VALUE:
            value = _unless(trusted, value, lambda: sure(*at(point)))
            slope = {i: jnp.where(jnp.isfinite(part), part, 0) for i, part in slope.items()}
        else:
            recompute = jax.value_and_grad(lambda p: sure(*at(p)))
            value, slope = _unless(trusted, (value, slope), lambda: recompute(point))
        return value, sum((jnp.sum(slope[i] * tangents[i]) for i in moving), jnp.zeros_like(value))

    evaluate.defjvp(differentiate, symbolic_zeros=True)
    return evaluate(*leaves)
