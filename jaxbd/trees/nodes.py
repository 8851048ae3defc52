"""The nodes of a whole batch of trees in one list, so that padding costs nothing."""

from __future__ import annotations

import numpy as np

from jaxbd.trees.lineages import LINEAGES_GAINED
from jaxbd.trees.tree import Kind, Tree


class Nodes:
    """Arrays with one entry for each node, in the order of the batch."""

    def __init__(self, tree: Tree) -> None:
        ages, parents, kinds = (
            np.asarray(a).reshape(-1, a.shape[-1]) for a in (tree.ages, tree.parents, tree.kinds)
        )
        self.trees = len(ages)
        self.root_age = ages[:, 0].astype(float)
        self.owner, index = used = np.nonzero(kinds)
        self.age, self.kind = ages[used].astype(float), kinds[used]
        self.is_root = index == 0
        # A root is its own parent, which gives it a branch of no length.
        self.parent = np.arange(index.size) - index + np.maximum(parents[used], 0)
        self.is_tip = LINEAGES_GAINED[self.kind] < 0
        self.is_branching = self.kind == Kind.BRANCHING
        self.tips = self.total(self.is_tip)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each tree."""
        return np.bincount(self.owner, values, self.trees).astype(float)

    def largest(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The maximum over the chosen nodes of each tree; -inf where there are none."""
        result = np.full(self.trees, -np.inf)
        np.maximum.at(result, self.owner[where], values[where].astype(float))
        return result

    def total_below(self, values: np.ndarray) -> np.ndarray:
        """The sum over each node and its descendants."""
        # Pointer doubling: a ladder of n tips takes log n passes, not n.
        size = self.age.size
        below = np.append(values, 0.0)
        above = np.append(np.where(self.is_root, size, self.parent), size)
        while np.any(above < size):
            below += np.bincount(above, below, size + 1)
            below[size], above = 0, above[above]
        return below[:size]


def assemble(
    owner: np.ndarray, parent: np.ndarray, age: np.ndarray, kind: np.ndarray, origin: np.ndarray
) -> Tree:
    """A batch in the shape of `origin`, from nodes listed tree by tree; a root's parent is -1."""
    first = np.searchsorted(owner, np.arange(origin.size))[owner]
    index = np.arange(owner.size) - first
    size = index.max(initial=0) + 1

    def padded(values: np.ndarray, fill: int, dtype: type) -> np.ndarray:
        result: np.ndarray = np.full((origin.size, size), fill, dtype)
        result[owner, index] = values
        return result.reshape(*origin.shape, size)

    return Tree(
        padded(age, 0, float),
        padded(np.where(parent < 0, -1, parent - first), -1, np.int32),
        padded(kind, 0, np.int8),
        origin,
        np.zeros(origin.shape),
        np.zeros(origin.shape, bool),
    )
