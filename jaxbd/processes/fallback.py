"""Evaluate a scalar function by a fast route, and by a sure one only when the first is unsure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from functools import partial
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


def _unless(
    trusted: Array, result: Any, recompute: Callable[..., Any], inputs: Any, one_by_one: bool
) -> Any:
    def mend_one(trusted: Array, result: Any, inputs: Any) -> Any:
        return lax.cond(trusted, lambda: result, lambda: recompute(inputs))

    def mend() -> Any:
        if one_by_one:
            return jax.custom_batching.sequential_vmap(mend_one)(trusted, result, inputs)
        return jax.tree.map(lambda a, b: jnp.where(trusted, a, b), result, recompute(inputs))

    return lax.cond(all_in_batch(trusted), lambda: result, mend)


def with_fallback(
    fast: Callable[..., tuple[Array, Array]],
    sure: Callable[..., Array],
    *args: Any,
    fallback: Fallback,
) -> Array:
    """The value of `fast(*args) -> (value, trusted)`, or if not trusted, of `sure(*args)`."""

    def noted(*args: Any) -> tuple[Array, tuple[Any, Array]]:
        value, trusted = fast(*args)
        return value, ((), trusted)

    return with_notes(noted, lambda *args: (sure(*args), ()), *args, fallback=fallback)[0]


def with_notes(
    fast: Callable[..., tuple[Array, tuple[Any, Array]]],
    sure: Callable[..., tuple[Array, Any]],
    *args: Any,
    fallback: Fallback,
    one_by_one: bool = False,
) -> tuple[Array, Any]:
    """The same for `fast(*args) -> (value, (notes, trusted))` and `sure(*args) -> (value, notes)`.
    The notes are floats without derivatives, such as an error estimate.

    The gradient is taken inside each branch. Differentiating through the `cond` would allocate
    the sure route's residuals on every call, and let the fast route's NaNs into the result.

    Args:
        one_by_one: Under `vmap`, take the sure route only for the elements that need it, in a
            loop. That pays where it costs many times the fast route.
    """
    if fallback is Fallback.NONE:
        value, (notes, trusted) = fast(*args)
        return jnp.where(trusted, value, jnp.nan), notes
    leaves, structure = jax.tree.flatten(args)

    def sure_value(leaves: Any) -> tuple[Array, Any]:
        return sure(*structure.unflatten(leaves))

    @jax.custom_jvp
    def evaluate(*leaves: Array) -> tuple[Array, Any]:
        value, (notes, trusted) = fast(*structure.unflatten(leaves))
        return _unless(trusted, (value, notes), sure_value, leaves, one_by_one)

    def differentiate(leaves: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def with_slope(route: Callable[..., Any], leaves: Any) -> Any:
            def at(point: dict[int, Array]) -> Any:
                return route(*structure.unflatten([point.get(*each) for each in enumerate(leaves)]))

            return jax.value_and_grad(at, has_aux=True)({i: leaves[i] for i in moving})

        (value, (notes, trusted)), slope = with_slope(fast, leaves)
        found = value, notes
        if fallback is Fallback.VALUE:
            found = _unless(trusted, found, sure_value, leaves, one_by_one)
            slope = {i: jnp.where(jnp.isfinite(part), part, 0) for i, part in slope.items()}
        else:
            recompute = partial(with_slope, sure)
            found, slope = _unless(trusted, (found, slope), recompute, leaves, one_by_one)
        change = sum((jnp.sum(slope[i] * tangents[i]) for i in moving), jnp.zeros_like(value))
        return found, (change, jax.tree.map(jnp.zeros_like, notes))

    evaluate.defjvp(differentiate, symbolic_zeros=True)
    return evaluate(*leaves)
