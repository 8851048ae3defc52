"""The general time-reversible model (Tavaré 1986): chances of change along a branch."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.trees.tree import Array

# JAX remembers an int64 constant's type across a change of precision, and then fails.
_PAIR = np.array([[0, 0, 1, 2], [0, 0, 3, 4], [1, 3, 0, 5], [2, 4, 5, 0]], np.int32)


class Spectrum(NamedTuple):
    """The rate matrix as Σ values[k] · parts[k], for many branches one after another."""

    values: Array
    parts: Array

    def transitions(self, lengths: Array) -> Array:
        # By expm1, so that the small chances of a short branch keep their digits.
        changes = jnp.expm1(lengths[..., None] * self.values)
        moved = sum(changes[..., k, None, None] * self.parts[k] for k in range(4))
        return (jnp.eye(4, dtype=changes.dtype) + moved).clip(0)


def _symmetric(exchangeabilities: Array, frequencies: Array) -> Array:
    """D^½ Q D^-½, where D holds the frequencies and Q makes one substitution in unit time."""
    pairs, roots = exchangeabilities[_PAIR] * (1 - np.eye(4, dtype=np.int8)), jnp.sqrt(frequencies)
    leaving = pairs @ frequencies
    return (pairs * jnp.outer(roots, roots) - jnp.diag(leaving)) / (frequencies @ leaving)


def _decompose(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    # The largest is zero but for rounding, which a long branch would magnify.
    return values.at[-1].set(0), vectors


def _projections(vectors: Array) -> Array:
    return vectors.T[:, :, None] * vectors.T[:, None, :]


def _unsymmetrize(matrices: Array, frequencies: Array) -> Array:
    return matrices * jnp.sqrt(frequencies / frequencies[:, None])


def spectrum(exchangeabilities: Array, frequencies: Array) -> Spectrum:
    """For values alone: eigenvectors have no derivative where eigenvalues coincide."""
    values, vectors = _decompose(_symmetric(exchangeabilities, frequencies))
    return Spectrum(values, _unsymmetrize(_projections(vectors), frequencies))


def transitions(exchangeabilities: Array, frequencies: Array, lengths: Array) -> Array:
    """exp(Q t) for each length t, as (..., from, to). It is differentiable everywhere."""
    return _unsymmetrize(
        _exponential(_symmetric(exchangeabilities, frequencies), lengths), frequencies
    )


@jax.custom_jvp
def _exponential(matrix: Array, lengths: Array) -> Array:
    values, vectors = _decompose(matrix)
    return Spectrum(values, _projections(vectors)).transitions(lengths)


@_exponential.defjvp
def _exponential_change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
    """Daleckii and Krein's formula, whose divided differences become derivatives at a tie."""
    (matrix, lengths), (d_matrix, d_lengths) = primals, tangents
    values, vectors = _decompose(matrix)
    t = lengths.reshape(-1, 1, 1)
    decay = jnp.exp(t * values)
    larger, gap = jnp.maximum(decay, decay.swapaxes(1, 2)), t * jnp.abs(values - values[:, None])
    ratio = jnp.where(gap > 0, -jnp.expm1(-gap) / jnp.where(gap > 0, gap, 1), 1)
    inner = t * larger * ratio * (vectors.T @ d_matrix @ vectors)
    inner += d_lengths.reshape(-1, 1, 1) * decay * jnp.diag(values)
    change = inner.reshape(-1, 16) @ jnp.kron(vectors, vectors).T
    found = Spectrum(values, _projections(vectors)).transitions(lengths)
    return found, change.reshape(found.shape)
