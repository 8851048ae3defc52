"""The errors of a maximum that was found from weighted complete trees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxbd.inference.augmentation import Sample
from jaxbd.inference.profile import standard_errors


class Errors(NamedTuple):
    """Of each parameter; NaN for one that is held."""

    statistical: np.ndarray
    monte_carlo: np.ndarray
    precision: float
    """The largest relative Monte Carlo error of a statistical error."""


def louis(sample: Sample, position: np.ndarray, free: np.ndarray) -> Errors:
    """By Louis's identity, the information in the tree is that in the complete trees less the
    variance of their scores."""
    statistical, noise = np.full((2, len(free)), np.nan)
    if not free.any():
        return Errors(statistical, noise, 0.0)
    log_weights, scores = sample.weigh(position)
    weights = softmax(log_weights)
    scores = scores[:, free] - weights @ scores[:, free]
    complete = -sample.hessians(position)[:, free][:, :, free]
    each = complete - scores[:, :, None] * scores[:, None]
    each[weights == 0] = 0
    observed = np.tensordot(weights, each, 1)
    inverse = np.linalg.pinv(observed)
    statistical[free] = standard_errors(observed, np.eye(len(observed)))
    noise[free] = np.linalg.norm(weights[:, None] * scores @ inverse, axis=0)
    shifts = np.einsum("n,ka,nab,bk->nk", weights, inverse, each - observed, inverse)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.linalg.norm(shifts, axis=0) / np.abs(2 * np.diag(inverse))
    return Errors(statistical, noise, float(np.nan_to_num(relative).max()))
