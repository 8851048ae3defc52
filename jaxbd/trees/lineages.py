"""Lineage counts through time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jaxbd.errors import InputError
from jaxbd.trees.tree import Kind, Tree, is_traced

LINEAGES_GAINED = np.zeros(len(Kind), int)
"""By kind of node: the lineages just after it, less those just before."""
LINEAGES_GAINED[[Kind.BRANCHING, Kind.EXTANT, Kind.SERIAL]] = 1, -1, -1


def require_whole(tree: Tree) -> None:
    """Refuse what would give a summary of something other than whole, concrete trees."""
    if not isinstance(tree, Tree):
        raise InputError(
            f"Expected a Tree, not a {type(tree).__name__}. Read a file with read_tree, or join a "
            "list of trees with Tree.stack."
        )
    if is_traced(tree):
        raise InputError("Trees are summarised on the host. Return them from jit or vmap first.")
    if count := np.count_nonzero(tree.overflow):
        raise InputError(
            f"{count} of the trees outgrew the simulator's capacity and are incomplete. Draw them "
            "again from the same key with a larger capacity."
        )


def lineages_through_time(tree: Tree, ages: ArrayLike) -> np.ndarray:
    """The number of lineages in a tree, or in each of a batch, at each age.

    At the age of a node the count is that just before the node, so age 0 gives the extant tips.
    A tree without a stem has two lineages at its root's age. Before the origin there are none.

    Returns:
        Integers of shape `tree.shape + ages.shape`.
    """
    require_whole(tree)
    ages = np.asarray(ages, float)
    if not np.all(ages >= 0):
        raise InputError("Lineages are counted at ages before the present, which are 0 or more.")
    node_ages = np.asarray(tree.ages, float).reshape(-1, tree.ages.shape[-1])
    gained = LINEAGES_GAINED[np.asarray(tree.kinds)].reshape(node_ages.shape)
    origin = np.broadcast_to(tree.origin, tree.shape).reshape(-1, 1)

    # Going back from the present, a tip adds a lineage and a branching takes one away.
    grid, place = np.unique(ages, return_inverse=True)
    row, node = np.nonzero(gained)
    change = np.zeros((len(node_ages), grid.size + 1), int)
    np.subtract.at(change, (row, np.searchsorted(grid, node_ages[row, node])), gained[row, node])
    counts = change.cumsum(1)[:, :-1]
    counts += (grid == origin) & (node_ages[:, :1] == origin) & (gained[:, :1] == 1)
    counts[grid > origin] = 0
    return counts[:, place.ravel()].reshape(tree.shape + ages.shape)
