"""The Fréchet correlation ESS of a chain of topologies (Magee 2021, section 4.2)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxbd.trees.splits import Topologies

FEWEST_PAIRS = 5


def frechet_ess(chain: Topologies) -> float:
    """1 for a chain that stays on one topology."""
    if len(chain.counts) == 1:
        return 1.0
    total, least = 0.0, np.inf
    correlations = _correlations(chain)
    for even, odd in zip(correlations, correlations, strict=False):
        if (least := min(least, even + odd)) < 0:
            break
        total += least
    return len(chain) / max(2 * total - 1, 1)


def _correlations(chain: Topologies) -> Iterator[float]:
    """At lag 0, 1 and so on, computed in ever longer stretches as they are asked for."""
    n = len(chain)
    squares, first = np.full((2, 1), chain.sum_of_squares()), 1
    yield 1.0
    while first < n - FEWEST_PAIRS:
        lags = np.arange(first, min(first + int(np.clip(first, 32, 4096)), n - FEWEST_PAIRS))
        # Each lag takes one more tree off either end, with its distances to those that stay.
        lost = [_squares_inward(chain, lags - 1, backwards) for backwards in (False, True)]
        squares = squares[:, -1:] - 2 * np.cumsum(lost, 1)
        late, early = squares / (2.0 * (n - lags) * (n - lags - 1))
        covariance = (late + early - chain.squares_at_lags(first, lags[-1] + 1)) / 2
        scale = np.sqrt((late * early).clip(0))
        yield from np.divide(covariance, scale, out=np.ones(len(lags)), where=scale > 0)
        first = lags[-1] + 1


def _squares_inward(chain: Topologies, places: np.ndarray, backwards: bool) -> np.ndarray:
    order, sums = slice(None, None, -1 if backwards else 1), []
    blocks = chain.distances_to_chain(chain.index[order][places])
    for place, row in zip(places, (row for block in blocks for row in block), strict=True):
        inward = row[order][place:].astype(float)
        sums.append(inward @ inward)
    return np.array(sums)
