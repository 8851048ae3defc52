"""Calculus on panels: short stretches of time, on each of which a function is a polynomial.

A function is held by its values at the Chebyshev points of each panel, as an array of shape
(panels, POINTS). The points include both edges, so a jump cannot hide between a panel's points and
its neighbour's.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxbd.trees.tree import Array, array_module

POINTS = 16
_X = chebyshev.chebpts2(POINTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_X, POINTS - 1))
_TO_INTEGRAL = chebyshev.chebvander(_X, POINTS) @ chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2
_TO_INTEGRAL[0] = 0


def _times(values: Array, matrix: np.ndarray) -> Array:
    if array_module(values) is np:
        return values @ matrix
    return jnp.matmul(values, matrix.astype(values.dtype), precision="highest")


def just_before(ages: Array) -> Array:
    """Ages on the old side of a jump at these."""
    return ages * (1 + 4 * jnp.finfo(ages.dtype).eps)


def just_after(ages: Array) -> Array:
    return ages * (1 - 4 * jnp.finfo(ages.dtype).eps)


def points(young: Array, old: Array) -> Array:
    """The ages of the panels' points. Those on an edge are moved inside by a rounding error."""
    first = just_before(young)
    span = jnp.maximum(just_after(old) - first, 0)
    return first[..., None] + span[..., None] * ((_X + 1) / 2).astype(span.dtype)


def integral(values: Array, widths: Array) -> Array:
    """From each panel's young edge to each of its points."""
    return _times(values, _TO_INTEGRAL.T) * widths[..., None]


def roughness(values: Array) -> Array:
    """How far each polynomial may be from its function: its last two Chebyshev coefficients."""
    values = lax.stop_gradient(values)
    rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(-1)
    return jnp.maximum(jnp.abs(_times(values, _TO_SERIES[-2:].T)).sum(-1) - rounding, 0)


def integral_error(values: Array, widths: Array, age: Array) -> Array:
    """The error of `integral` for a rate; a relative one if the rate is small for this age."""
    values, widths, age = lax.stop_gradient((values, widths, age))
    return roughness(values) * jnp.abs(widths) / jnp.clip(jnp.abs(values).max(-1) * age, 1e-6, 1)


class Where(NamedTuple):
    """Some ages, as places in panels."""

    panel: Any
    basis: Array | None = None
    """The weight of each of the panel's points."""
    point: Any = None
    """In place of that, where the ages are such points themselves."""

    def per_panel(self, values: Any) -> Any:
        return jax.tree.map(lambda a: a[self.panel], values)

    def per_point(self, values: Array) -> Array:
        if self.basis is None:
            return values[self.point]
        return jnp.einsum("...p,...p", values[self.panel], self.basis, precision="highest")


LAST_POINT = Where(-1, point=(-1, -1))


def own_points(panels: int) -> Where:
    """The points of this many panels, from the present."""
    return Where((slice(panels), None), point=slice(panels))


def locate(edges: Array, ages: Array) -> Where:
    """An age on an edge belongs to the older panel."""
    xp = array_module(edges, ages)
    panel = xp.searchsorted(edges[1:-1], ages, side="right")
    young, old = xp.asarray(edges)[panel], xp.asarray(edges)[panel + 1]
    x = 2 * (ages - young) / xp.where(old > young, old - young, np.inf) - 1
    # Doubling keeps the recurrence shallow, which XLA fuses well.
    terms = [xp.ones_like(x), x]
    for k in range(2, POINTS):
        terms.append(2 * terms[k // 2] * terms[k - k // 2] - terms[k % 2])
    return Where(panel, _times(xp.stack(terms, -1), _TO_SERIES))
