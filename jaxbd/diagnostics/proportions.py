"""Confidence intervals for a share seen in an effective number of draws."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri


def jeffreys_interval(share: np.ndarray, size: ArrayLike, level: float) -> np.ndarray:
    """The two ends, along a new last axis (Brown, Cai and DasGupta 2001)."""
    shapes = share * size + 0.5, (1 - share) * size + 0.5
    low, high = (betaincinv(*shapes, (1 + side * level) / 2) for side in (-1, 1))
    return np.stack([np.where(share == 0, 0, low), np.where(share == 1, 1, high)], -1)


def difference_interval(shares: np.ndarray, sizes: np.ndarray, level: float) -> np.ndarray:
    """For the first row of shares minus the second (Agresti and Caffo 2000)."""
    sizes = sizes[:, None] + 2
    shrunk = (shares * (sizes - 2) + 1) / sizes
    margin = ndtri((1 + level) / 2) * np.sqrt(np.sum(shrunk * (1 - shrunk) / sizes, 0))
    return ((shrunk[0] - shrunk[1])[:, None] + np.outer(margin, [-1, 1])).clip(-1, 1)
