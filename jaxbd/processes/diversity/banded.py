"""The exponential of a banded matrix times a vector, by uniformisation.

With c at least the largest rate of leaving a state, exp(hA) = e^(-ch) Σ (h(A + c))ⁱ / i!. For a
master equation every term is positive, so small entries keep all of their digits.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from jaxbd.trees.tree import Array


def longest_step(dtype: jnp.dtype) -> float:
    """The largest ch whose sum stays far inside the range of the type."""
    return 128.0 if jnp.finfo(dtype).bits == 64 else 12.0


def count_terms(jumps: Array) -> Array:
    """Enough to leave out at most 1e-10 of a Poisson distribution with this mean."""
    return lax.stop_gradient(jnp.ceil(1.1 * jumps + 6.5 * jnp.sqrt(jumps) + 5)).astype(jnp.int32)


def advance(
    bands: list[Array], x: Array, step: Array, pace: Array, terms: Array, probe: Array = 0.0
) -> Array:
    """exp(step · A) x, where band d of 2w + 1 multiplies the entry of x that lies d - w further on.

    Args:
        pace: The c above.
        probe: Zero. The derivative with respect to it is the last term of the series.
    """
    width, size = len(bands) // 2, len(x)
    bands = [step * (band + pace if d == width else band) for d, band in enumerate(bands)]
    x, zeros = x * jnp.exp(-pace * step), jnp.zeros(width, x.dtype)

    # Zeros at both ends turn each shift into a plain slice, which compiles to vector code.
    def horner(i: Array, y: Array) -> Array:
        product = sum(band * y[d : d + size] for d, band in enumerate(bands))
        return jnp.concatenate([zeros, x + product * (1 / (terms - i).astype(x.dtype)), zeros])

    return lax.fori_loop(jnp.int32(0), terms, horner, jnp.pad(x * (1 + probe), width))[width:-width]
