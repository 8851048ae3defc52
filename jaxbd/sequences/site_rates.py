"""Variation of the rate among sites: a discrete gamma (Yang 1994), and invariant sites."""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxbd.trees.tree import Array

_LEAST, _WIDTH, _PANELS, _TERMS = -10.0, 0.5, 66, 14
"""Of polynomials in the log shape. Beyond them the rates are within 2e-5 of their limits."""


def site_rates(
    shape: Array | None, categories: int, invariant: Array | None
) -> tuple[Array, Array]:
    """Each category's rate and weight. The mean rate is 1."""
    rates = np.ones(1) if shape is None else _gamma_means(shape, categories)
    weights = np.full(len(rates), 1 / len(rates))
    if invariant is None:
        return rates, weights
    return jnp.append(rates / (1 - invariant), 0), jnp.append(weights * (1 - invariant), invariant)


def _gamma_means(shape: Array, categories: int) -> Array:
    # JAX has no gamma quantile, and a root search would cost as much as a small tree.
    place = ((jnp.log(shape) - _LEAST) / _WIDTH).clip(0, _PANELS)
    panel = jnp.minimum(place.astype(int), _PANELS - 1)
    x, rates = 2 * (place - panel) - 1, 0.0
    for coefficients in jnp.asarray(_polynomials(categories), place.dtype)[panel]:
        rates = rates * x + coefficients
    return jnp.maximum(rates, 0)


@cache
def _polynomials(categories: int) -> np.ndarray:
    """As (panel, falling power, category)."""
    x = np.polynomial.chebyshev.chebpts1(_TERMS)
    shapes = np.exp(_LEAST + _WIDTH * (np.c_[:_PANELS] + (x + 1) / 2))[..., None]
    edges = special.gammaincinv(shapes, np.linspace(0, 1, categories + 1))
    return np.linalg.solve(np.vander(x), categories * np.diff(special.gammainc(shapes + 1, edges)))
