"""A large tree as many small ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxbd.trees.nodes import Nodes, assemble
from jaxbd.trees.tree import Tree


def small_clades(tree: Tree, fewest: int, most: int) -> Tree:
    """A batch of the largest clades with at most `most` tips, less those with under `fewest`."""
    nodes = Nodes(tree)
    tips = nodes.total_below(nodes.is_tip)
    is_top = (tips <= most) & (nodes.is_root | (tips[nodes.parent] > most))
    top = np.where(is_top, np.arange(tips.size), nodes.parent)
    while np.any(top != top[top]):
        top = top[top]
    kept = np.flatnonzero(is_top[top] & (tips[top] >= fewest))
    kept = kept[np.argsort(top[kept], kind="stable")]
    roots, owner = np.unique(top[kept], return_inverse=True)
    place = np.zeros(tips.size, int)
    place[kept] = np.arange(kept.size)
    parent = np.where(is_top[kept], -1, place[nodes.parent[kept]])
    if not kept.size:
        return Tree(np.zeros((0, 1)), np.zeros((0, 1), np.int32), np.zeros((0, 1), np.int8), kept)
    clades = assemble(owner, parent, nodes.age[kept], nodes.kind[kept], nodes.age[roots])
    if tree.states is None:
        return clades
    states = np.zeros((*clades.ages.shape, tree.states.shape[-1]), bool)
    states[clades.kinds > 0] = tree.states[kept]
    return replace(clades, states=states, state_names=tree.state_names)
