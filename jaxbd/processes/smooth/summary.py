"""A tree reduced to weights on the points of a fixed mesh, so that its size costs nothing.

Every term of the density is the sum of a smooth function over some nodes' ages. On a panel that
function is a polynomial, so the sum is a weighted sum of its values at the panel's points.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.processes.episodic.tally import Counts, Tally, age_tolerance, tally
from jaxbd.processes.smooth import mesh, panels
from jaxbd.trees.tree import Array, Kind, Tree, array_module

BLOCK = 4096
"""Nodes that the per-node sum takes at a time."""


class Terms(NamedTuple):
    """Something for each kind of term: log D, and the factors of the three kinds of node."""

    lineage: Array
    branchings: Array
    tips: Array | None
    ancestors: Array | None


class Layout(NamedTuple):
    """What decides a summary besides the tree and the ages of the cuts."""

    crown: bool
    samples_the_past: bool
    bursts: bool
    mass_sampling: bool


class Summary(NamedTuple):
    ages: Array
    marks: Terms
    """The weight of each node. One that may belong to an event has no factor of its own here."""
    breaks: Tally
    """The counts at breaks; `in_epoch` holds only those nodes without a factor."""
    edges: Array
    """From the present to the root."""
    older_cuts: Array
    weights: Terms
    counts: Terms
    """The nodes in each panel."""


def placed_ages(tree: Tree, breaks: Array) -> Array:
    """The nodes' ages. One that is younger than a break only by rounding is put on it."""
    xp = array_module(tree, breaks)
    epoch = xp.searchsorted(breaks, tree.ages + age_tolerance(tree), side="right")
    edge = xp.pad(breaks, (1, 0))[epoch]
    return xp.where(tree.ages > edge, tree.ages, edge)


def summarise(tree: Tree, breaks: Array, knots: Array, layout: Layout) -> Summary:
    """On the host for concrete input, else on the device."""
    xp, placed = array_module(tree, breaks, knots), tally(tree, breaks, crown=layout.crown)
    epoch, offset, sign = placed.nodes
    ages = placed_ages(tree, breaks)
    on_break = (offset <= age_tolerance(tree)) & (epoch > 0)
    kinds = sign > 0, sign < 0, xp.asarray(tree.kinds) == int(Kind.ANCESTOR)
    by_event = layout.bursts, layout.mass_sampling, layout.mass_sampling
    own = [
        (kind & ~(on_break & e)).astype(sign.dtype) for kind, e in zip(kinds, by_event, strict=True)
    ]
    marks = Terms(sign, *own) if layout.samples_the_past else Terms(sign, own[0], None, None)
    left = Counts(*(xp.roll(n, 1) * e for n, e in zip(placed.on_break, by_event, strict=True)))

    root, cuts = ages[0], xp.concatenate([breaks, knots])
    older_cuts = cuts[:0] if layout.crown else cuts
    if xp is np:
        older_cuts = older_cuts[older_cuts > root]
        cuts = np.append(cuts[cuts <= root], _near_the_present(ages[kinds[1]], root))
        ages, marks = _padded(ages, marks)
    edges = mesh.edges_between(0.0, root, mesh.OVER_A_TREE, cuts)
    panel, basis, _ = panels.locate(edges, ages)

    def by_panel(values: Array) -> Array:
        if xp is np:
            return np.stack([np.bincount(panel, each, len(edges) - 1) for each in values.T], 1)
        return jax.ops.segment_sum(values, panel, len(edges) - 1)

    return Summary(
        ages,
        marks,
        placed._replace(in_epoch=left, nodes=None, serial=None),  # type: ignore[arg-type]
        edges,
        older_cuts,
        jax.tree.map(lambda mark: by_panel(mark[:, None] * basis), marks),
        jax.tree.map(lambda mark: by_panel(abs(mark)[:, None])[:, 0], marks),
    )


def _near_the_present(tips: np.ndarray, root: float) -> np.ndarray:
    """Cuts down to the youngest fossil, whose factor has a logarithmic pole at 0 if rho is 1."""
    first = root * mesh.OVER_A_TREE[1]
    if not np.any(tips < first):
        return np.zeros(0)
    return first / 2.0 ** np.arange(1, np.log2(first / tips.min()) + 1)


def _padded(ages: np.ndarray, marks: Terms) -> tuple[np.ndarray, Terms]:
    """The marked nodes, padded to one of a few sizes so that trees share compiled code."""
    used, size = np.any(jax.tree.leaves(marks), 0), 256
    while size < used.sum():
        size *= 4 if size < BLOCK else 2
    return jax.tree.map(lambda a: np.pad(a[used], (0, size - used.sum())), (ages, marks))


def whole_mesh(summary: Summary, age: Array, *, crown: bool) -> Array:
    """The edges up to the start. A crown's age differs from its root's only by rounding."""
    root = summary.edges[-1]
    if crown:
        return jnp.append(summary.edges, age)
    age = jnp.where(age < root, root, age)
    return jnp.append(
        summary.edges, mesh.edges_between(root, age, mesh.OVER_A_STEM, summary.older_cuts)
    )
