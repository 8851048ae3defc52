"""The scales of the Hamiltonian moves of a tree, and how the warm-up learns them.

A slot holds different clades at different times, so scales are kept by clade. They then depend on
the topology alone, which those moves hold fixed. Each is the geometric mean of a coordinate's
spread and the inverse of its gradient's (Seyboldt et al. 2024).
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbd.trees.genealogy import below
from jaxbd.trees.tree import Array

_DOUBT = 4
"""A clade's estimate counts against so many draws of the usual scale."""


def clade_keys(parents: Array) -> Array:
    """A hash of each slot's samples. A clash only costs speed."""
    count = (len(parents) + 1) // 2
    return below(parents, np.random.default_rng(0).integers(2**32, size=count, dtype=np.uint32))


class Metric(NamedTuple):
    """A position is some scalars, then rows that have a value for each slot.

    Attributes:
        root: R with R Rᵀ the covariance of the scalars.
        keys: Of the known clades, sorted.
        scales: For each row and known clade, and last for any other clade.
    """

    root: Array
    keys: Array
    scales: Array

    def for_slots(self, keys: Array) -> Array:
        place = jnp.searchsorted(self.keys, keys)
        known = jnp.asarray(self.keys)[place] == keys
        return jnp.asarray(self.scales)[:, jnp.where(known, place, -1)].ravel()


def first_metric(scalars: int, rows: int, slots: int) -> Metric:
    keys = np.full(4 * slots, 2**32 - 1, np.uint32)
    return Metric(0.1 * np.eye(scalars), keys, np.full((rows, len(keys) + 1), 0.3))


def learn(like: Metric, keys: np.ndarray, positions: np.ndarray, grads: np.ndarray) -> Metric:
    """From draws along the first axis. A gradient of exactly 0 marks a coordinate that is held."""
    scalars, (rows, room) = len(like.root), like.scales.shape
    usable = np.isfinite(positions + grads).all(1)
    if usable.sum() < 4:
        return like
    keys, positions, grads = keys[usable], positions[usable], grads[usable]
    distinct, which, seen = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    common = np.sort(np.argsort(-seen, kind="stable")[: room - 1])
    table = np.pad(distinct[common], (0, room - 1 - len(common)), constant_values=2**32 - 1)
    scales = np.ones_like(like.scales)
    for row in range(rows):
        x, g = (
            a[:, scalars:].reshape(len(a), rows, -1)[:, row].ravel() for a in (positions, grads)
        )
        count, sums, squares, slopes = (
            np.bincount(which, (g != 0) * each) for each in (1.0, x, x**2, g**2)
        )
        spread = squares - sums**2 / np.maximum(count, 1)
        rare = (g != 0) & (seen[which] <= max(len(keys) / 4, 1))
        usual = np.mean(g[rare] ** 2) if rare.sum() > 20 else np.sum(g**2) / max(np.sum(g != 0), 1)
        usual = max(usual, 0.3)
        precision = (slopes + _DOUBT * usual) / (count + _DOUBT)
        variance = (spread + _DOUBT / precision) / (count + _DOUBT)
        scales[row] = usual**-0.5
        scales[row, : len(common)] = _bounded(variance, precision)[common]
    return Metric(_dense_root(positions[:, :scalars], grads[:, :scalars]), table, scales)


def _bounded(variance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Chains that are still far apart must not make a direction stiff."""
    return np.clip(variance * precision, 0.5, 16) ** 0.25 / np.sqrt(precision)


def _dense_root(positions: np.ndarray, grads: np.ndarray) -> np.ndarray:
    moving, root = grads.any(0), np.zeros((grads.shape[1],) * 2)
    x, g = positions[:, moving] - positions[:, moving].mean(0), grads[:, moving]
    unit = np.minimum(np.mean(g**2, 0) ** -0.5, 3)
    # Successive draws are alike, so they count for little against the diagonal.
    trust = len(x) / (len(x) + 4 * len(unit))

    def moments(values: np.ndarray) -> np.ndarray:
        matrix = values.T @ values / len(values)
        return trust * matrix + (1 - trust) * np.diag(np.diag(matrix) + 1e-8)

    def power(
        matrix: np.ndarray, exponent: float, low: float = 1e-12, high: float = np.inf
    ) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * values.clip(low, high) ** exponent) @ vectors.T

    half = power(moments(g * unit), 0.5, 1e-4)
    found = np.linalg.solve(half, power(half @ moments(x / unit) @ half, 0.25, 0.5, 16))
    root[np.ix_(moving, moving)] = unit[:, None] * found
    return root
