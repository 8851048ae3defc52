"""A tree with all of its lineages, sampled or not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxbd.trees.lineages import lineages_through_time
from jaxbd.trees.nodes import Nodes, assemble
from jaxbd.trees.tree import Kind, Tree


@dataclass(frozen=True, eq=False)
class CompleteTree:
    """The whole history of a clade, or a batch of them.

    Attributes:
        tree: Every lineage. One that ends before the present is a serial tip, and one that lives
            to the present is an extant tip, whether or not it was sampled.
        sampled: For each node of `tree`, whether it is a sample.
    """

    tree: Tree
    sampled: np.ndarray

    def diversity(self, ages: ArrayLike) -> np.ndarray:
        """The true number of lineages alive at each age."""
        return lineages_through_time(self.tree, ages)

    def prune(self) -> Tree:
        """The tree of the samples alone, as the density scores it.

        It has no nodes if nothing was sampled or if, from a crown start, one side was not.
        """
        nodes = Nodes(self.tree)
        origin = np.broadcast_to(self.tree.origin, self.tree.shape)
        is_sample = self.sampled[self.tree.kinds != Kind.PADDING]
        is_seen = nodes.total_below(is_sample) > 0
        seen_children = np.bincount(nodes.parent, is_seen & ~nodes.is_root, is_seen.size)
        kept = is_sample | (seen_children == 2)
        is_crown = nodes.is_root & nodes.is_branching & (nodes.age == origin.ravel()[nodes.owner])
        kept &= (nodes.total(is_crown & ~kept) == 0)[nodes.owner]

        # A kept node takes the place of the top of its merged branch, so left stays before right.
        top = np.where(kept[nodes.parent], np.arange(kept.size), nodes.parent)
        while np.any(top != top[top]):
            top = top[top]
        order = np.flatnonzero(kept)[np.argsort(top[kept])]
        place = np.zeros(kept.size, int)
        place[order] = np.arange(order.size)
        parent = np.where(nodes.is_root[top], -1, place[nodes.parent[top]])
        is_last = (nodes.kind == Kind.ANCESTOR) & (seen_children == 0)
        kind = np.where(is_last, Kind.SERIAL, nodes.kind)
        return assemble(nodes.owner[order], parent[order], nodes.age[order], kind[order], origin)
