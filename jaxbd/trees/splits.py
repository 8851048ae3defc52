"""Topologies as sets of splits, and the Robinson-Foulds distances between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

_MOST_CELLS = 2**23


@dataclass(frozen=True, eq=False)
class Topologies:
    """A chain of topologies. Each distinct one is kept once.

    Attributes:
        holds: For each distinct topology and each split, whether it has that split.
        index: The topology of each tree, in the chain's order.
    """

    holds: sparse.csr_array
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.index, minlength=self.holds.shape[0])

    @cached_property
    def probabilities(self) -> np.ndarray:
        """Of each split."""
        return self.counts @ self.holds / len(self)

    @cached_property
    def departures(self) -> sparse.csr_array:
        """Where each topology differs from the majority: the same distances, in fewer entries."""
        usual = self.probabilities > 0.5
        lacks = sparse.csr_array(self.holds[:, usual].toarray() == 0)
        has = self.holds[:, ~usual & (self.probabilities > 0)]
        return sparse.hstack([lacks, has], format="csr", dtype=np.float32)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.diff(self.departures.indptr).astype(np.float32)

    def distances(self, few: np.ndarray, many: np.ndarray | slice) -> np.ndarray:
        """Between topologies, as (few, many). Single precision holds these counts exactly."""
        first = self.departures[few]
        used = np.unique(first.indices)
        overlaps = self.departures[many][:, used] @ first[:, used].T.toarray()
        return self._sizes[few, None] + self._sizes[many] - 2 * overlaps.T

    def distances_to_chain(self, few: np.ndarray) -> Iterator[np.ndarray]:
        """From these topologies to every tree, in blocks of rows."""
        rows = int(np.clip(_MOST_CELLS // len(self), 1, 256))
        for first in range(0, len(few), rows):
            yield self.distances(few[first : first + rows], slice(None))[:, self.index]

    def total_distances(self) -> np.ndarray:
        """From each topology to all trees."""
        in_all = self.counts @ self.departures
        return len(self) * self._sizes.astype(float) + in_all.sum() - 2 * (self.departures @ in_all)

    def sum_of_squares(self) -> float:
        """Of the distances in all ordered pairs of trees, from how often two splits co-occur."""
        x, weights, sizes = self.departures, self.counts, self._sizes.astype(float)
        by_split = x.T.multiply(weights.astype(float)).tocsr()
        # Blocks of splits with about equal work, since the whole product may not fit in memory.
        work = np.cumsum(np.minimum(x.T @ sizes, x.shape[1])) // _MOST_CELLS
        edges = [0, *np.flatnonzero(np.diff(work)) + 1, x.shape[1]]
        together = sum(
            np.sum((by_split[first:last] @ x).data ** 2) for first, last in pairwise(edges)
        )
        from_sizes = 2 * len(self) * (weights @ sizes**2) + 2 * (weights @ sizes) ** 2
        return float(from_sizes - 8 * ((weights * sizes) @ x) @ (weights @ x) + 4 * together)

    def squares_at_lags(self, first: int, stop: int) -> np.ndarray:
        """The mean squared distance between trees so far apart, for each lag in the range."""
        sums, rows, width = np.zeros(stop - first), 128, stop - first
        for start in range(0, len(self) - first, rows):
            these = self.index[start : start + rows]
            later = self.index[start + first : start + rows + stop]
            block = np.zeros((len(these), rows + width))
            block[:, : len(later)] = self.distances(these, later)
            sums += np.sum(block[np.c_[: len(these)], np.c_[: len(these)] + np.r_[:width]] ** 2, 0)
        return sums / (len(self) - np.arange(first, stop))


@dataclass(frozen=True, eq=False)
class TreeChains:
    """Chains of trees on the same taxa, with splits numbered alike.

    Attributes:
        members: The taxa of each split, as packed bits. For unrooted trees they are the side
            without the first taxon; for rooted ones, the clade.
        informative: Which splits are not in every possible tree. Only these are in `chains`.
        mean_lengths: Of the branch that each split is, or NaN.
        mean_ages: Of its node in a rooted tree, above each tree's youngest tip, or NaN.
        ages: For each chain, tree and split of two or more taxa, that age; None if unrooted.
    """

    names: tuple[str, ...]
    chains: tuple[Topologies, ...]
    taxa: tuple[str, ...]
    rooted: bool
    members: np.ndarray
    informative: np.ndarray
    mean_lengths: np.ndarray
    mean_ages: np.ndarray
    ages: tuple[sparse.csr_array, ...] | None
    notes: tuple[str, ...]

    def taxa_in(self, split: int) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(self.members[split], bitorder="little"))

    @cached_property
    def pooled(self) -> Topologies:
        """All chains end to end."""
        starts = np.cumsum([0, *(chain.holds.shape[0] for chain in self.chains)])
        index = [chain.index + start for chain, start in zip(self.chains, starts, strict=False)]
        holds = sparse.vstack([chain.holds for chain in self.chains], format="csr")
        return Topologies(holds, np.concatenate(index))
