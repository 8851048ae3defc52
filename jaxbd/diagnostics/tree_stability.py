"""How a chain's summaries settle as it grows, by the block bootstrap (Magee 2021, C.1)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxbd.trees.splits import Topologies

RARE = 0.01
"""Splits of at most this mean probability do not count towards the ASDSF."""
LENGTHS, REPLICATES, QUANTILES = 10, 100, (0.05, 0.5, 0.95)


class Stability(NamedTuple):
    """How far resampled chains lie from the real one: the 5, 50 and 95% points for each length.

    Attributes:
        trees: The lengths. Each takes the chain from its start.
        asdsf: By split probabilities.
        topologies: By the Euclidean distance between the probabilities of topologies.
        consensus: By the Robinson-Foulds distance between majority-rule trees.
    """

    trees: np.ndarray
    asdsf: np.ndarray
    topologies: np.ndarray
    consensus: np.ndarray


def split_deviations(probabilities: np.ndarray) -> np.ndarray:
    """The standard deviation between chains of each split that is not rare; one 0 if none is."""
    counted = probabilities[:, probabilities.mean(0) > RARE]
    return counted.std(0, ddof=1) if counted.size else np.zeros(1)


def stability(chain: Topologies, random: np.random.Generator) -> Stability:
    lengths, found = [], []
    holds = chain.holds[:, chain.probabilities > 0].T.astype(float)
    for wanted in np.unique(np.linspace(0, len(chain), LENGTHS + 1)[1:].astype(int).clip(4)):
        block = int(np.sqrt(wanted))
        lengths.append(length := wanted // block * block)

        def shares(trees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            counts = np.bincount(trees, minlength=len(chain.counts))
            return counts / len(trees), holds @ counts / len(trees)

        real_topologies, real_splits = shares(chain.index[:length])
        distances = []
        for starts in random.integers(length - block + 1, size=(REPLICATES, length // block, 1)):
            topologies, splits = shares(chain.index[(starts + np.arange(block)).ravel()])
            distances.append(
                [
                    split_deviations(np.stack([real_splits, splits])).mean(),
                    np.linalg.norm(topologies - real_topologies),
                    np.sum((splits > 0.5) != (real_splits > 0.5)),
                ]
            )
        found.append(np.quantile(distances, QUANTILES, axis=0).T)
    return Stability(np.array(lengths), *np.swapaxes(found, 0, 1))
