"""A tree with some of its samples left out, or with other ages for its fossils."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxbd.errors import InputError
from jaxbd.trees.complete import CompleteTree
from jaxbd.trees.tree import Kind, Tree

_MOST_TRIES = 10_000


def keep_samples(tree: Tree, *kinds: Kind) -> Tree:
    """The subtree of the samples of these kinds. It has a stem only if the tree had one."""
    kept = np.isin(tree.kinds, kinds)
    if kept.sum() < 2:
        raise InputError(f"Only {kept.sum()} of the tree's samples would be left; 2 are needed.")
    # With a stem, pruning lets the root go if one side of it is left empty.
    pruned = CompleteTree(replace(tree, origin=np.float64(np.inf)), kept).prune()
    origin = tree.origin if tree.origin > tree.root_age else pruned.root_age
    return replace(pruned, origin=origin, tolerance=tree.tolerance, notes=tree.notes)


def redraw_ages(
    rng: np.random.Generator, tree: Tree, youngest: np.ndarray, oldest: np.ndarray
) -> Tree:
    """Ages uniform between each node's bounds, given that no branch is negative (Magee 2021, A.7).

    Nodes with equal bounds are fixed, and they cut the others into independent groups.
    """
    free, parents = oldest > youngest, np.maximum(tree.parents, 0)
    low = youngest.copy()
    high = np.minimum(oldest, np.where(tree.parents < 0, tree.origin, oldest[parents]))
    np.maximum.at(low, parents[1:], youngest[1:])
    low, high = np.where(free, low, youngest), np.where(free, high, oldest)
    group = np.arange(len(low))
    for node in np.flatnonzero(free & free[parents]):
        group[node] = group[parents[node]]

    ages, wrong = low.copy(), np.flatnonzero(low > high + tree.tolerance)
    redraw = free
    for _ in range(0 if wrong.size else _MOST_TRIES):
        ages[redraw] = low[redraw] + rng.random(redraw.sum()) * (high - low)[redraw].clip(0)
        wrong = np.flatnonzero(ages > ages[parents] + tree.tolerance)
        if not wrong.size:
            origin = tree.origin if tree.origin > tree.root_age else ages[0]
            return replace(tree, ages=ages, origin=origin)
        redraw = free & np.isin(group, group[wrong])
    name = tree.names[wrong[0]] if tree.names else ""
    raise InputError(
        f"No age in the range of {name or 'a fossil'} lies between its neighbours in the tree. "
        "Correct the range or the tree."
    )
