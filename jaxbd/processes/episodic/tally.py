"""A tree reduced to what the density needs on one grid of epochs. The topology never enters."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbd.trees.tree import Array, Kind, Tree, array_module


class Counts(NamedTuple):
    """Branchings, tips before the present and sampled ancestors."""

    branchings: Array
    tips: Array
    ancestors: Array


class Nodes(NamedTuple):
    """Weighted ages, each as an epoch and the time before that epoch's young edge."""

    epoch: Array
    offset: Array
    weight: Array


class Cells(NamedTuple):
    """A quadrature rule that stands in for the nodes; `quadrature.py` makes it."""

    points: Nodes
    error_scale: Array


class Tally(NamedTuple):
    lineages: Array
    """Lineages at the old edge of each epoch, on its young side."""
    in_epoch: Counts
    on_break: Counts
    """Those of the next older epoch that lie on each epoch's old edge."""
    at_present: Array
    nodes: Nodes
    """Branchings (weight 1) and tips before the present (-1)."""
    serial: Nodes | None
    """Tips before the present; weight -1 marks one on a break. None if they are all removed."""
    cells: Cells | None = None


def age_tolerance(tree: Tree) -> Array:
    """Ages closer than this are the same age: a node so near a break lies on it."""
    xp = array_module(tree)
    relative = max(1e-8, 4 * float(np.finfo(tree.ages.dtype).eps))
    return xp.maximum(tree.tolerance, relative * tree.root_age)


def tally(tree: Tree, breaks: Array, *, crown: bool) -> Tally:
    """Place each node in its epoch: on the host for concrete input, else on the device.

    A node on a break belongs to the older epoch.
    """
    xp, n = array_module(tree, breaks), len(breaks) + 1
    ages, kinds, tolerance = xp.asarray(tree.ages), xp.asarray(tree.kinds), age_tolerance(tree)
    epoch = xp.searchsorted(breaks, ages + tolerance, side="right").astype(np.int32)
    offset = ages - xp.pad(breaks, (1, 0))[epoch]
    on_break = (offset <= tolerance) & (epoch > 0)
    offset = xp.where(offset < 0, 0, offset)

    sampled_tip = kinds == int(Kind.SERIAL)
    at_present = (kinds == int(Kind.EXTANT)) | (sampled_tip & (ages <= tolerance))
    tip = sampled_tip & ~at_present
    branching = (kinds == int(Kind.BRANCHING)) & (xp.arange(len(ages)) >= crown)
    groups = branching, tip, kinds == int(Kind.ANCESTOR)

    def count(chosen: Array) -> Array:
        if xp is np:
            return np.bincount(epoch, chosen, n)
        return jnp.bincount(epoch, chosen.astype(offset.dtype), length=n)

    in_epoch = Counts(*(count(group) for group in groups))
    net = in_epoch.branchings - in_epoch.tips
    return Tally(
        lineages=1 + crown + net.sum() - xp.cumsum(net),
        in_epoch=in_epoch,
        on_break=Counts(*(xp.roll(count(group & on_break), -1) for group in groups)),
        at_present=at_present.sum(keepdims=True).astype(offset.dtype),
        nodes=Nodes(epoch, offset, branching.astype(offset.dtype) - tip),
        serial=Nodes(epoch, offset, tip * xp.where(on_break, -1, 1).astype(offset.dtype)),
    )
