"""A binary tree in fixed slots, on which a sampler can move without changing any array's size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.trees.tree import Array, Kind, Tree


class Genealogy(NamedTuple):
    """Slots 0 to n - 1 hold the samples, and the next n - 1 the branchings, in any order.

    Attributes:
        parents: The root's is the number of slots.
        ancestors: For each sample, whether it is a sampled ancestor: a tip on a branch of length
            zero, whose parent is no real branching.
    """

    parents: Array
    ages: Array
    ancestors: Array

    @property
    def is_root(self) -> Array:
        return self.parents == len(self.parents)

    @property
    def durations(self) -> Array:
        """Of each slot's branch; the root has none."""
        return jnp.where(self.is_root, 0, self.of_parent(self.ages, 0) - self.ages)

    def of_parent(self, values: Array, above_root: Array) -> Array:
        return jnp.append(values, above_root)[self.parents]

    def ancestor_at(self) -> Array:
        """For each slot, the sampled ancestor that it stands for, or -1."""
        samples = jnp.arange(len(self.ancestors))
        marks = jnp.where(self.ancestors, samples, -1)
        return jnp.full(len(self.parents), -1).at[self.parents[samples]].max(marks)


def by_doubling(parents: Array, combine: Callable[[Any, Array], Any], values: Any) -> Any:
    """`values = combine(values, jump)`, where `jump` is each slot's ancestor 1, 2, 4, ... levels
    up, with one more slot above the root. So any shape of tree takes a few vector steps."""

    def double(carried: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], None]:
        values, jump = carried
        return (combine(values, jump), jump[jump]), None

    first = values, jnp.append(parents, len(parents)).astype(parents.dtype)
    return jax.lax.scan(double, first, length=(len(parents) // 2).bit_length())[0][0]


def depths(parents: Array) -> Array:
    """1 for the root."""
    ones = jnp.append(jnp.ones_like(parents), 0)
    return by_doubling(parents, lambda depth, jump: depth + depth[jump], ones)[:-1]


def below(parents: Array, values: Array, how: str = "add") -> Array:
    """The sum, or the "max", over each slot and its descendants. `values` may stop at the
    samples; the rest are then 0."""
    values = jnp.pad(values, [(0, len(parents) + 1 - len(values))] + [(0, 0)] * (values.ndim - 1))
    return by_doubling(parents, lambda so_far, up: getattr(so_far.at[up], how)(so_far), values)[:-1]


def siblings(parents: Array) -> Array:
    """The root's is itself."""
    own = jnp.arange(len(parents), dtype=parents.dtype)
    both = jnp.zeros(len(parents) + 1, parents.dtype).at[parents].add(own)
    return jnp.where(parents == len(parents), own, both[parents] - own)


def postorder(parents: Array) -> Array:
    """For each branching, children first: its two children and itself."""
    pairs = jnp.lexsort((parents, -depths(parents)))[:-1].reshape(-1, 2).astype(parents.dtype)
    return jnp.column_stack([pairs, parents[pairs[:, 0]]])


def common_ancestors(genealogy: Genealogy, members: Array) -> tuple[Array, Array]:
    """For each row of `members`, which marks samples: the slot of their last common ancestor, and
    whether it has no other descendants."""
    marks = jnp.column_stack([jnp.ones(members.shape[1], jnp.int32), members.T.astype(jnp.int32)])
    counts, sizes = below(genealogy.parents, marks), members.sum(1)
    candidates = jnp.where(counts[:, 1:] == sizes, counts[:, :1], len(counts) + 1)
    return candidates.argmin(0), candidates.min(0) == sizes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LatentTree(Tree):
    """The `Tree` that a model gets at a site without data. Its nodes change places as it moves.

    Attributes:
        slots: Of each node, in `genealogy`.
        rows: For each node its place in `taxa`, or -1.
    """

    genealogy: Genealogy = None  # type: ignore[assignment]
    slots: Array = None
    rows: Array = None
    taxa: tuple[str, ...] = field(default=(), metadata={"static": True})


def as_tree(genealogy: Genealogy, origin: Array, taxa: tuple[str, ...], lives: bool) -> LatentTree:
    """`lives` says whether a sample of age 0 is extant."""
    parents, ages, ancestors = genealogy
    own, count, standing_for = jnp.arange(len(parents)), len(ancestors), genealogy.ancestor_at()
    tips = jnp.where((ages == 0) & lives, int(Kind.EXTANT), int(Kind.SERIAL))
    inner = jnp.where(standing_for >= 0, int(Kind.ANCESTOR), int(Kind.BRANCHING))
    used = ~jnp.pad(ancestors, (0, count - 1))
    slots = jnp.argsort(jnp.where(used, depths(parents), len(parents) + 1))
    nodes = jnp.full(len(parents) + 1, -1, jnp.int32).at[slots].set(own.astype(jnp.int32))

    def by_node(values: Array, padding: int) -> Array:
        return jnp.where(used, values, padding)[slots]

    return LatentTree(
        by_node(ages, 0),
        by_node(nodes[parents], -1),
        by_node(jnp.where(own < count, tips, inner), 0).astype(jnp.int8),
        origin,
        genealogy=genealogy,
        slots=slots,
        rows=by_node(jnp.where(own < count, own, standing_for), -1),
        taxa=taxa,
    )


def sample_names(tree: Tree) -> tuple[str, ...] | None:
    """In the order of the slots that `from_tree` gives them."""
    if isinstance(tree, LatentTree):
        return tree.taxa
    if tree.names is None:
        return None
    kinds = np.asarray(tree.kinds).tolist()
    return tuple(n for n, kind in zip(tree.names, kinds, strict=False) if kind > Kind.BRANCHING)


def from_tree(tree: Tree, count: int) -> tuple[Genealogy, Array]:
    """The tree with `count` samples, and for each slot the node whose branch it has. Samples that
    the tree lacks join at its root, on branches of length zero."""
    if isinstance(tree, LatentTree):
        return tree.genealogy, jnp.zeros(2 * count - 1, int).at[tree.slots].set(
            jnp.arange(2 * count - 1)
        )
    kinds, size = jnp.asarray(tree.kinds), 2 * count - 1
    is_sample, is_ancestor = kinds > int(Kind.BRANCHING), kinds == int(Kind.ANCESTOR)
    is_inner, real = is_ancestor | (kinds == int(Kind.BRANCHING)), is_sample.sum()
    row = jnp.where(is_sample, jnp.cumsum(is_sample) - 1, size)
    inner = jnp.where(is_inner, count + jnp.cumsum(is_inner) - 1, size)
    own, slots = jnp.where(is_inner, inner, row), jnp.arange(size)
    above = jnp.where(jnp.asarray(tree.parents) < 0, count + real - 1, own[tree.parents])
    parents = jnp.where(slots < count, slots + count - 1, slots + 1)
    parents = parents.at[own].set(above).at[jnp.where(is_ancestor, row, size)].set(inner)
    nodes = jnp.arange(len(kinds))
    nodes = jnp.zeros(size, nodes.dtype).at[own].set(nodes).at[row].set(nodes)
    ancestors = is_ancestor[nodes[:count]] & (slots[:count] < real)
    return Genealogy(parents.astype(jnp.int32), jnp.asarray(tree.ages)[nodes], ancestors), nodes
