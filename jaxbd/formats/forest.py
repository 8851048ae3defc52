"""Many introductions of one epidemic, on one time axis."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.dates import Dates
from jaxbd.formats.interpret import check_names, interpret, read_only
from jaxbd.formats.options import Options
from jaxbd.formats.sources import TreeFile, open_trees
from jaxbd.formats.text import blaming, counted
from jaxbd.formats.timeline import best_timeline, consensus, find_dates, sample_ages
from jaxbd.trees.tree import Tree


@dataclass(frozen=True)
class Forest:
    """Trees of serial tips whose ages all count back from the last sample of any of them.

    `present` is the decimal year of that sample, or None if the tips have no dates.
    """

    trees: list[Tree]
    present: float | None
    notes: tuple[str, ...]


def read_forest(
    source: Any,
    *,
    shared_start: bool | None = None,
    table: str | os.PathLike[str] | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    date_tolerance: float | None = None,
    ancestors: bool = False,
    allow: Collection[str] = (),
) -> Forest:
    """Read trees whose root edges begin at one time, or else place each by its tips' dates.

    With `shared_start=None` the start is shared if all trees have root edges and no date objects.
    """
    file = open_trees(source)
    raws = [file.raw(at) for at in range(len(file))]
    options = Options(extant=False, ancestors=ancestors, allow=allow)
    with_edge = replace(options, root_edge=True)
    trees = []
    for at, raw in enumerate(raws):
        with blaming(file.place(at)):
            trees.append(interpret(raw, with_edge if raw.lengths[0] > 0 else options))
    edgeless = [
        at
        for at, raw in enumerate(raws)
        if np.isnan(raw.lengths[0]) and raw.count_children()[0] != 1
    ]
    if shared_start and edgeless:
        raise InputError(
            f"{file.place(edgeless[0])}: the tree has no root edge to reach back to a shared "
            "start. Add it, or place the trees by their tips' dates."
        )
    names = [name for tree in trees for name in sample_ages(tree)]
    with blaming(file.name):
        notes = check_names(names, options)
    readings = find_dates(names, raws, table, date_column, date_format)
    rounding = max(float(tree.tolerance) for tree in trees)

    def place(offsets: np.ndarray, how: str) -> Forest:
        moved = [_shifted(tree, offset) for tree, offset in zip(trees, offsets, strict=True)]
        ages = {name: age for tree in moved for name, age in sample_ages(tree).items()}
        # The root edge of each tree may carry the rounding of the dates that it was cut by.
        spans = [np.median(dates.latest - dates.earliest) for dates in readings if dates.names]
        slack = rounding + min([*spans, 0.02]) / 2
        timeline = best_timeline(ages, readings, slack, date_tolerance)
        summary = f"A forest of {counted(len(trees), 'tree')}, all tips serial; {how}."
        dated = timeline.notes if timeline else ()
        return Forest(
            moved, timeline.present if timeline else None, (summary, *notes, *dated, *file.notes)
        )

    if shared_start is None and any(tree.ages.min() > tree.tolerance for tree in trees):
        return place(np.zeros(len(trees)), "the file gives their ages")
    if shared_start is not False and not edgeless:
        origins = np.array([tree.origin for tree in trees])
        start = origins.max()
        try:
            forest = place(start - origins, f"their root edges all begin at age {start:.6g}")
            return replace(forest, trees=[replace(tree, origin=start) for tree in forest.trees])
        except InputError:
            if shared_start:
                raise
    ends = _last_sample_dates(file, trees, readings)
    return place(ends.max() - ends, "each is placed by the dates of its own tips")


def _shifted(tree: Tree, offset: float) -> Tree:
    ages = read_only(tree.ages + offset)
    return replace(tree, ages=ages, origin=tree.origin + offset, notes=())


def _last_sample_dates(file: TreeFile, trees: list[Tree], readings: list[Dates]) -> np.ndarray:
    spans = {}
    if readings:
        dates = min(readings, key=lambda dates: np.sum(dates.latest - dates.earliest))
        spans = dict(zip(dates.names, np.stack([dates.earliest, dates.latest], 1), strict=True))
    ends = []
    for at, tree in enumerate(trees):
        own = [spans[name] + age for name, age in sample_ages(tree).items() if name in spans]
        if not own:
            raise InputError(
                f"{file.place(at)}: no tip has a date, so the tree cannot be placed among the "
                "others. Give tip dates, or root edges that all begin at one time."
            )
        ends.append(consensus(*np.array(own).T))
    return np.array(ends)
