"""Read dated trees."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.options import Options
from jaxbd.formats.sources import open_trees
from jaxbd.trees.tree import Tree


def read_tree(
    source: Any,
    *,
    index: int | None = None,
    youngest_age: float = 0.0,
    tolerance: float | None = None,
    extant: bool | None = None,
    ancestors: bool | None = None,
    root_edge: bool | None = None,
    allow: Collection[str] = (),
) -> Tree:
    """Read one dated tree. Its `notes` say what was decided wherever an option is None.

    Args:
        source: A path, the text itself or an open file, whose format is found from the content;
            or a tree of DendroPy, Biopython, ete or tskit.
        index: Which tree, if there are several: 0 is the first, -1 the last.
        youngest_age: Age of the youngest tip, if it lies before the present.
        tolerance: Tips this close to the youngest are as young as it, in the tree's time unit.
        extant: Whether the youngest tips are a sample of the living, or serial samples.
        ancestors: Whether zero-length tips and named nodes with one child are sampled ancestors.
        root_edge: Whether the branch above the root is real, and so sets `origin`.
        allow: Flaws to accept instead of refusing the tree: "negative-branches" (a node moves
            back to its oldest descendant), "repeated-names", "undated".

    Raises:
        InputError: The source is not a dated tree. The message names the cause and the cure.
    """
    options = Options(youngest_age, tolerance, extant, ancestors, root_edge, allow)
    file = open_trees(source)
    return file.tree(file.choose(index), options)


def read_trees(
    source: Any,
    *,
    burnin: float = 0.0,
    count: int | None = None,
    youngest_age: Any = 0.0,
    tolerance: float | None = None,
    extant: bool | None = None,
    ancestors: bool | None = None,
    root_edge: bool | None = None,
    allow: Collection[str] = (),
) -> list[Tree]:
    """Read the trees of a file, building only those that are kept.

    Args:
        source: As for `read_tree`, like the options not listed here.
        burnin: The fraction of the trees to drop from the start.
        count: How many of the rest to keep, evenly spaced and ending with the last; None for all.
        youngest_age: One age, or one for each tree in the file, burn-in included.
    """
    file = open_trees(source)
    offsets = list(youngest_age) if np.ndim(youngest_age) else [youngest_age] * len(file)
    if len(offsets) != len(file):
        raise InputError(
            f"youngest_age has {len(offsets)} values for {len(file)} trees. Give one age, or one "
            "for each tree in the file, burn-in included."
        )
    return [
        file.tree(at, Options(offsets[at], tolerance, extant, ancestors, root_edge, allow))
        for at in thin(len(file), burnin, count)
    ]


def thin(total: int, burnin: float, count: int | None) -> list[int]:
    """The indices of `count` evenly spaced trees after burn-in."""
    if not 0 <= burnin < 1:
        raise InputError(f"burnin is a fraction, at least 0 and below 1; not {burnin!r}.")
    # The nudge keeps 0.29 * 100 from falling short of 29.
    first = min(int(burnin * total + 1e-9), total - 1)
    left = total - first
    count = left if count is None else count
    if not isinstance(count, int | np.integer) or not 1 <= count <= left:
        raise InputError(
            f"Cannot take {count!r} trees: {left} of {total} are left after burn-in. "
            f"Ask for 1 to {left}."
        )
    return [first + (step * left) // int(count) - 1 for step in range(1, count + 1)]
