"""Trees as points, by classical scaling of their Robinson-Foulds distances."""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from jaxbd.trees.splits import Topologies, TreeChains

MOST_ON_MAP = 1000


def distance_matrix(chain: Topologies, chosen: np.ndarray) -> np.ndarray:
    blocks = np.array_split(chosen, -(-len(chosen) // 256))
    return np.vstack([chain.distances(block, chosen) for block in blocks])


def classical_scaling(distances: np.ndarray, weights: np.ndarray, dimensions: int) -> np.ndarray:
    """Coordinates as (point, dimension). A point of weight k stands for k equal ones."""
    shares, inner = weights / weights.sum(), -0.5 * distances.astype(float) ** 2
    inner -= shares @ inner
    inner -= (inner @ shares)[:, None]
    root = np.sqrt(shares)
    inner *= root
    inner *= root[:, None]
    if len(inner) > 200 and inner.any():
        start = np.random.default_rng(0).normal(size=len(inner))
        values, vectors = eigsh(inner, dimensions, which="LA", v0=start)
    else:
        values, vectors = eigh(inner)
    points = (vectors * np.sqrt(values.clip(0)) / root[:, None])[:, ::-1][:, :dimensions]
    return np.pad(points, ((0, 0), (0, dimensions - points.shape[1])))


def tree_map(trees: TreeChains) -> list[np.ndarray]:
    """For each chain, two coordinates of evenly spaced trees: `MOST_ON_MAP` in all."""
    each = max(MOST_ON_MAP // len(trees.chains), 2)
    starts = np.cumsum([0, *map(len, trees.chains)])
    picks = [
        start + np.unique(np.linspace(0, len(chain) - 1, each).astype(int))
        for start, chain in zip(starts, trees.chains, strict=False)
    ]
    shown = trees.pooled.index[np.concatenate(picks)]
    points = classical_scaling(distance_matrix(trees.pooled, shown), np.ones(len(shown)), 2)
    return np.split(points, np.cumsum([len(own) for own in picks])[:-1])
