"""From nodes with any number of children to a Tree, in which each node is one event."""

from __future__ import annotations

import numpy as np

from jaxbd.formats.raw import RawTree
from jaxbd.trees.tree import Kind


def assemble(
    raw: RawTree, ages: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """Ages, parents, kinds and names, in preorder.

    `kinds` says what each raw node is; PADDING drops a node with one child. A leaf that is an
    ancestor moves onto the lineage, above its parent; a polytomy becomes a ladder.
    """
    size, children = len(kinds), raw.count_children()
    is_moved = (kinds == Kind.ANCESTOR) & (children == 0)
    moved = np.flatnonzero(is_moved)
    above = np.bincount(raw.parents[moved], minlength=size)
    is_branching = kinds == Kind.BRANCHING
    own = np.where(is_branching, children - above - 1, (kinds != Kind.PADDING) & ~is_moved)
    # Each raw node becomes a chain: the ancestors that moved to it, then its own events.
    counts = above + own
    ends = np.cumsum(counts)
    starts = ends - counts
    source = np.repeat(np.arange(size), counts)
    source[starts[raw.parents[moved]] + _sibling_ranks(raw.parents[moved])] = moved

    # The first two children hang from the end of their parent's chain, the others further up.
    staying = np.flatnonzero(~is_moved)[1:]
    hooks = np.full(size, -1)
    ranks = _sibling_ranks(raw.parents[staying])
    hooks[staying] = ends[raw.parents[staying]] - np.maximum(ranks, 1)
    for node in staying[counts[raw.parents[staying]] == 0].tolist():
        hooks[node] = hooks[raw.parents[node]]
    parents = np.arange(-1, len(source) - 1, dtype=np.int32)
    parents[starts[counts > 0]] = hooks[counts > 0]

    names = np.array(raw.labels, dtype=object)
    names[is_branching] = ""
    return np.repeat(ages, counts), parents, kinds[source], tuple(names[source].tolist())


def _sibling_ranks(parents: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier entries have the same parent."""
    order = np.argsort(parents, kind="stable")
    counts = np.bincount(parents)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[parents[order]]
    return ranks
