"""The order in which a tree is pruned: steps of equal width, each after those below it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.trees.tree import Array, Kind, Tree, array_module

_WIDEST = 256


class Schedule(NamedTuple):
    """A slot, by step and lane, holds a node with children; the very last one holds the stem.

    Slots are counted from 1, row by row, and so are their branches, two to a slot.
    """

    node: Array
    """-1 for the stem and for an idle slot."""
    children: Array
    """Two nodes for each slot; -1 where there are fewer."""
    below: Array
    """The slots of those children; 0 for a tip, and for none."""
    above: Array
    """The branch that leads down to each slot; 0 for none."""


def by_levels(tree: Tree) -> Schedule:
    """The schedules of concrete trees, along one batch axis.

    Nodes of about one height share a step. Steps are as wide as the tree can fill, so a ladder
    goes node by node, and the work stays proportional to the tree whatever its shape.
    """
    singles = tree.unstack()
    heights = [_heights(single.parents.tolist()) for single in singles]
    per_level = max(np.count_nonzero(height) / max(height.max(), 1) for height in heights)
    width = min(_WIDEST, 1 << max(0, int(per_level).bit_length() - 2))
    slots = [
        _fill(one.parents, height, width) for one, height in zip(singles, heights, strict=True)
    ]
    nodes = np.full((len(slots), max(map(len, slots)) // width + 1, width), -1, np.int32)
    for row, own in zip(nodes, slots, strict=True):
        row.ravel()[: len(own)] = own
    parents = np.reshape(tree.parents, (len(singles), -1))
    return jax.tree.map(lambda *parts: np.stack(parts), *map(_link, nodes, parents))


def node_by_node(parents: Array, kinds: Array, *, ancestors: bool) -> Schedule:
    """The schedule of a traced tree. Without sampled ancestors, half of its nodes are tips."""
    has_children = (kinds == int(Kind.BRANCHING)) | (kinds == int(Kind.ANCESTOR))
    count = len(kinds) if ancestors else len(kinds) // 2
    (nodes,) = jnp.nonzero(has_children, size=count, fill_value=-1)
    return _link(jnp.append(nodes[::-1], -1).astype(jnp.int32)[:, None], parents)


def _heights(parents: list[int]) -> np.ndarray:
    heights = [0] * len(parents)
    for node in range(len(parents) - 1, 0, -1):
        heights[parents[node]] = max(heights[parents[node]], heights[node] + 1)
    return np.array(heights)


def _fill(parents: np.ndarray, heights: np.ndarray, width: int) -> list[int]:
    slots: list[int] = []
    first_free, parent_of = [0] * (len(parents) + 1), parents.tolist()
    for node in np.argsort(heights, kind="stable")[np.count_nonzero(heights == 0) :].tolist():
        slots += [-1] * (first_free[node] - len(slots))
        first_free[parent_of[node]] = (len(slots) // width + 1) * width
        slots.append(node)
    return slots + [-1] * (-len(slots) % width)


def _link(node: Array, parents: Array) -> Schedule:
    """Arrays over nodes get a spare last entry here, which index -1 reads and writes."""
    xp, count = array_module(node, parents), len(parents)
    index, flat = np.arange(count, dtype=np.int32), node.ravel()

    def largest(at: Array, values: Array, fill: int) -> Array:
        result = xp.full(count + 1, fill, np.int32)
        if xp is np:
            np.maximum.at(result, at, values)
        else:
            result = result.at[at].max(values)
        return xp.append(result[:-1], np.int32(fill))

    left, right = -largest(parents, -index, -count), largest(parents, index, -1)
    pairs = xp.stack([xp.where(left < count, left, -1), xp.where(right > left, right, -1)], -1)
    children = xp.vstack([pairs[flat[:-1]], np.array([[0, -1]], np.int32)])
    slot = largest(flat, np.arange(1, flat.size + 1, dtype=np.int32), 0)
    branch = largest(children.ravel(), np.arange(1, 2 * flat.size + 1, dtype=np.int32), 0)
    children = children.reshape(*node.shape, 2)
    return Schedule(node, children, slot[children], branch[node])
