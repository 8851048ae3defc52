"""Short scans and random draws, each as one CPU kernel on every supported JAX."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxbd.trees.tree import Array

_UNBATCHED = ContextVar("unbatched", default=False)


@contextmanager
def unbatched() -> Iterator[None]:
    """Promise that what is traced inside is not under `vmap`, where JAX 0.10 can abort the
    process on a loop that was made one kernel."""
    token = _UNBATCHED.set(True)
    try:
        yield
    finally:
        _UNBATCHED.reset(token)


def _as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """For loops of elementwise arithmetic alone: XLA cannot emit a scatter or a library call so.

    JAX 0.10 dispatches every operation of a loop's body on its own unless the body touches under
    1 kB, which makes an iteration three times slower. Later versions need no telling.
    """
    if not _UNBATCHED.get() or jax.__version_info__[:2] != (0, 10):
        return function(*args)
    return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")


def scan(step: Callable[..., Any], first: Any, rows: Any, *, reverse: bool = False) -> Any:
    """What `lax.scan` stacks up."""
    return _as_one_kernel(lambda *args: lax.scan(step, *args, reverse=reverse)[1], first, rows)


def open_uniform(key: Array, size: int, dtype: Any) -> Array:
    """Uniform draws that are never 0, so that their logarithms and odds are finite."""
    least = jnp.finfo(dtype).eps / 4
    return _as_one_kernel(lambda key: jax.random.uniform(key, (size,), dtype, minval=least), key)


def to_normal(uniform: Array) -> Array:
    """As many standard normals as uniforms, which must be an even number, by Box and Muller."""
    first, second = uniform.reshape(2, -1)
    radius, angle = jnp.sqrt(-2 * jnp.log(first)), 2 * jnp.pi * second
    return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])
