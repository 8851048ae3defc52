"""From the flags to the trees that are fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbd.cli.fit.flags import Flags
from jaxbd.errors import InputError
from jaxbd.formats.dates import parse_dates
from jaxbd.formats.forest import read_forest
from jaxbd.formats.ranges import read_age_ranges
from jaxbd.formats.read import read_tree, read_trees, thin
from jaxbd.formats.sources import TreeFile, open_trees
from jaxbd.formats.tables import read_table
from jaxbd.formats.timeline import find_timeline
from jaxbd.trees.tree import Kind, Tree
from jaxbd.trees.variants import keep_samples, redraw_ages

DATE_FLAGS = ("date_column", "date_format", "date_tolerance")
_BURNIN, _REDRAWS = 0.1, 10


@dataclass(frozen=True)
class Data:
    """What is fitted.

    Attributes:
        trees: Each is fitted on its own. A forest is one of them, as a batch.
        present: The decimal year of age 0, if the tips have dates.
    """

    trees: list[Tree]
    present: float | None = None
    notes: tuple[str, ...] = ()

    def ages(self, *kinds: Kind) -> np.ndarray:
        return np.concatenate([tree.ages[np.isin(tree.kinds, kinds)] for tree in self.trees])

    @property
    def youngest(self) -> float:
        return float(self.ages(Kind.EXTANT, Kind.SERIAL).min())

    @property
    def has_past_samples(self) -> bool:
        return bool(self.ages(Kind.SERIAL, Kind.ANCESTOR).size)

    def age_of(self, text: str, flag: str, date_format: str | None) -> float:
        """A time that the user typed: a date where the tips have dates, else an age."""
        try:
            value = float(text)
        except ValueError:
            dates = (
                None if self.present is None else parse_dates({flag: text}, date_format=date_format)
            )
            value = float(dates.earliest[0]) if dates and dates.names else np.nan
        if not np.isfinite(value):
            kind = "ages before the present" if self.present is None else "dates or decimal years"
            raise InputError(f"{flag} takes {kind}, not {text!r}.")
        return value if self.present is None else self.present - value


def read_data(flags: Flags) -> Data:
    if flags.epidemic:
        reason = "is for species. Leave it out, or leave out --epidemic."
        flags.refuse(
            reason, "keep", "fossil_ranges", "youngest_ages", *["extant"] * bool(flags.extant)
        )
    else:
        flags.refuse("needs --epidemic.", "forest", "dates", "last_date", *DATE_FLAGS)
    file = open_trees(flags.tree)
    data = _read_forest(file, flags) if flags.forest else _read_trees(file, flags)
    if not flags.forest and any(tree.root_age <= tree.ages.min() for tree in data.trees):
        raise InputError(
            f"{file.name}: the tree is a single tip, or all its branches have length 0, so it says "
            "nothing about rates. Give a dated tree of two or more tips."
        )
    if flags.fossil_ranges:
        data = _with_drawn_ages(data, flags)
    if keep := flags.choice("keep", "extant", "fossils"):
        kinds = [Kind.EXTANT] if keep == "extant" else [Kind.SERIAL, Kind.ANCESTOR]
        trees = [keep_samples(tree, *kinds) for tree in data.trees]
        kept = "extant tips" if keep == "extant" else "fossils"
        data = Data(trees, notes=(*data.notes, f"Only the {kept} are kept."))
    return data


def _read_forest(file: TreeFile, flags: Flags) -> Data:
    idle = ("index", "trees", "burnin", "youngest_age", "tolerance", "root_edge")
    flags.refuse("does not apply to --forest, which takes every tree with its root edge.", *idle)
    forest = read_forest(
        file, table=flags.dates, allow=flags.allow or (), **flags.given("ancestors", *DATE_FLAGS)
    )
    data = Data([Tree.stack(forest.trees)], forest.present, forest.notes)
    if flags.last_date is None:
        return data
    if forest.present is not None:
        flags.refuse("would be ignored: the forest's tips have dates.", "last_date")
    dated = find_timeline(data.trees[0], **flags.given("last_date", "date_format"))
    assert dated is not None
    return Data(data.trees, dated.present, data.notes + dated.notes)


def _read_trees(file: TreeFile, flags: Flags) -> Data:
    options: dict[str, Any] = flags.given(
        "youngest_age", "tolerance", "extant", "ancestors", "root_edge", "allow"
    )
    if flags.epidemic:
        options["extant"] = False
    if len(file) > 1 and flags.index is None:
        trees, last, notes = _read_many(file, flags, options)
    else:
        reason = "needs a file of many trees, and no --index."
        flags.refuse(reason, "burnin", "youngest_ages", *["trees"] * (not flags.fossil_ranges))
        last = file.choose(flags.index)
        trees = [read_tree(file, index=last, **options)]
        notes = trees[0].notes
    if not flags.epidemic:
        return Data(trees, notes=notes)
    dated = find_timeline(
        trees[-1],
        source=file,
        index=last,
        table=flags.dates,
        **flags.given("last_date", *DATE_FLAGS),
    )
    if dated is None:
        flags.refuse("is idle: no tip has a date. Give --dates or --last-date.", *DATE_FLAGS)
        undated = "No tip has a date, so time is shown as age. For a calendar, give --last-date."
        return Data(trees, notes=(*notes, undated))
    return Data(trees, dated.present, notes + dated.notes)


def _read_many(
    file: TreeFile, flags: Flags, options: dict[str, Any]
) -> tuple[list[Tree], int, tuple[str, ...]]:
    if flags.trees is None:
        raise InputError(
            f"{file.name} holds {len(file)} trees. Pass --trees N to pool fits to N of them, "
            "--index I for one, or --epidemic --forest if they are introductions of one epidemic."
        )
    if flags.youngest_ages:
        flags.refuse("and --youngest-ages say the same thing. Give one.", "youngest_age")
        table = read_table(flags.youngest_ages)
        options["youngest_age"] = table.numbers(table.index("offset"))
    # Asking for every tree says that the file has no burn-in.
    usual = 0 if flags.trees == len(file) else _BURNIN
    burnin = usual if flags.burnin is None else flags.burnin
    trees = read_trees(file, burnin=burnin, count=flags.trees, **options)
    chosen = (
        f"Fitting {len(trees)} of {len(file)} trees, evenly spaced after the first {burnin:.0%}."
    )
    notes = (chosen, *(f"In the last of them: {note}" for note in trees[-1].notes))
    return trees, thin(len(file), burnin, flags.trees)[-1], notes


def _with_drawn_ages(data: Data, flags: Flags) -> Data:
    assert flags.fossil_ranges is not None
    if not data.has_past_samples or flags.keep == "extant":
        raise InputError("--fossil-ranges needs a tree with fossils.")
    count = _REDRAWS if flags.trees is None else flags.trees
    if count < 1:
        raise InputError(f"--trees must be 1 or more, not {count}.")
    table, rng = read_table(flags.fossil_ranges), np.random.default_rng(flags.seed)
    trees = []
    for tree in data.trees:
        ranges = read_age_ranges(table, tree)
        for _ in range(count // len(data.trees)):
            trees.append(redraw_ages(rng, tree, ranges.youngest, ranges.oldest))
    drawn = f"Fossil ages are drawn uniformly from their ranges, for each of {len(trees)} trees."
    return replace(data, trees=trees, notes=(*data.notes, *ranges.notes, drawn))
