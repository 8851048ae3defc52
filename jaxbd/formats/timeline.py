"""Put a tree on the calendar: the date of age 0, checked against every dated tip."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.dates import Dates, parse_dates
from jaxbd.formats.raw import RawTree
from jaxbd.formats.sources import open_trees
from jaxbd.formats.text import counted, excerpt, listing
from jaxbd.formats.tip_dates import dates_from_annotations, dates_from_labels, dates_from_table
from jaxbd.trees.tree import Kind, Tree

DAY = 1 / 365
DATE_TOLERANCE = 2 * DAY
"""Programs differ by up to a day and a half in how they turn a day into a decimal year."""

_OUTLIER_SHARE = 0.005  # Dating programs re-estimate a few dates that do not fit the clock.


@dataclass(frozen=True)
class Timeline:
    """`present` is the decimal year of age 0, so that the date of any age is `present - age`."""

    present: float
    notes: tuple[str, ...]


def find_timeline(
    tree: Tree,
    *,
    source: Any = None,
    index: int | None = None,
    table: str | os.PathLike[str] | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    date_tolerance: float | None = None,
    last_date: str | float | None = None,
) -> Timeline | None:
    """Date a tree by `last_date` or `table`, else by the annotations in `source` or by its labels.

    Returns None if there are no dates in any of these.
    """
    if last_date is not None:
        if table is not None:
            raise InputError("Give a table of dates or last_date (--last-date), not both.")
        if date_column is not None or date_tolerance is not None:
            raise InputError(
                "With last_date (--last-date) no tip date is read. Drop date_column "
                "(--date-column) and date_tolerance (--date-tolerance)."
            )
        last = parse_dates({"last_date": str(last_date)}, date_format=date_format)
        if not last.names:
            raise InputError(f"last_date (--last-date) is not a date: {last_date!r}.")
        year = last.earliest[0] if _is_whole_years(last) else last.middle[0]
        present = float(year + np.min(tree.ages[tree.kinds != Kind.PADDING]))
        return Timeline(present, (f"The last sample is dated {year:.4f}, as given.",))
    raws = []
    if source is not None and table is None:
        file = open_trees(source)
        raws = [file.raw(file.choose(-1 if index is None else index))]
    ages = sample_ages(tree)
    readings = find_dates(list(ages), raws, table, date_column, date_format)
    return best_timeline(ages, readings, float(tree.tolerance), date_tolerance)


def sample_ages(tree: Tree) -> dict[str, float]:
    pairs = zip(tree.names or (), np.asarray(tree.ages).tolist(), strict=False)
    return {name: age for name, age in pairs if name}


def find_dates(
    names: list[str],
    raws: Iterable[RawTree],
    table: str | os.PathLike[str] | None,
    date_column: str | None,
    date_format: str | None,
) -> list[Dates]:
    """The possible readings of the tips' dates: one, or several from labels, or none."""
    if table is not None:
        return [dates_from_table(table, names, column=date_column, date_format=date_format)]
    if date_column is not None:
        raise InputError("date_column (--date-column) needs a table of dates. Give one.")
    annotated = dates_from_annotations(raws, date_format=date_format)
    return [annotated] if annotated else dates_from_labels(names, date_format=date_format)


def best_timeline(
    ages: Mapping[str, float], readings: list[Dates], rounding: float, tolerance: float | None
) -> Timeline | None:
    """The timeline of the most precise reading, which must agree with the ages."""
    if tolerance is not None and not tolerance >= 0:
        raise InputError("date_tolerance (--date-tolerance) is a number of years, 0 or more.")
    slack = rounding + (DATE_TOLERANCE if tolerance is None else tolerance)
    errors = []
    for dates in sorted(readings, key=lambda dates: np.sum(dates.latest - dates.earliest)):
        try:
            timeline = align(ages, dates, slack)
        except InputError as error:
            errors.append(error)
            continue
        passed_over = [f"Another date in the labels was passed over. {error}" for error in errors]
        return Timeline(timeline.present, (*timeline.notes, *passed_over))
    if errors:
        raise errors[0]
    return None


def align(ages: Mapping[str, float], dates: Dates, slack: float) -> Timeline:
    """The date of age 0. Nearly all tips must then lie within `slack` of their dates."""
    known = [at for at, name in enumerate(dates.names) if name in ages]
    if not known:
        raise InputError(f"None of the tips, such as {listing(ages)}, has a date. Add the dates.")
    names = [dates.names[at] for at in known]
    tip_ages = np.array([ages[name] for name in names])
    low, high = dates.earliest[known] + tip_ages, dates.latest[known] + tip_ages
    notes = list(dates.notes)
    if _is_whole_years(dates) and np.ptp(low) <= min(slack, DATE_TOLERANCE):
        present = float(np.median(low))
        notes.append("The dates are whole years, and are taken as they stand: 2011 is 2011.0.")
    else:
        present = consensus(low, high)
    misses = np.maximum(low - present, present - high)
    is_wrong, worst = misses > slack, int(misses.argmax())
    disagreement = (
        f"The tree disagrees with {is_wrong.sum()} of {counted(len(names), 'tip date')}: it puts "
        f"{excerpt(names[worst])} at {present - tip_ages[worst]:.3f}, but its date is "
        f"{dates.middle[known][worst]:.3f}."
    )
    if is_wrong.mean() > _OUTLIER_SHARE:
        raise InputError(
            f"{disagreement} {_likely_cause(tip_ages, dates.middle[known])}, or accept the tree's "
            f"ages with date_tolerance (--date-tolerance) {np.ceil(misses[worst] * 1e3) / 1e3:g}."
        )
    notes.append(
        f"Age 0 is {present:.4f}; the tree agrees with {counted(np.sum(~is_wrong), 'tip date')} "
        f"to within {max(misses[~is_wrong].max(), 0) / DAY:.1f} days."
    )
    if is_wrong.any():
        outliers = listing(np.array(names)[is_wrong].tolist())
        notes.append(f"{disagreement} The tree's ages are used for {outliers}.")
    if undated := sorted(ages.keys() - set(names)):
        notes.append(f"Without a date, and so not checked: {listing(undated)}.")
    return Timeline(present, tuple(notes))


def consensus(low: np.ndarray, high: np.ndarray) -> float:
    """The middle of what all spans share; failing that, of the more precise half of them."""
    if low.max() <= high.min():
        return float(low.max() + high.min()) / 2
    is_precise = high - low <= 1.1 * np.median(high - low)
    return float(np.median((low + high)[is_precise])) / 2


def _is_whole_years(dates: Dates) -> bool:
    return bool(np.all((dates.latest - dates.earliest == 1) & (dates.earliest % 1 == 0)))


def _likely_cause(ages: np.ndarray, years: np.ndarray) -> str:
    if np.ptp(years) > 0 and np.ptp(ages) > 0:
        slope = -np.cov(ages, years)[0, 1] / np.var(years, ddof=1)
        for unit, per_year in {"days": 365.25, "weeks": 52.18, "months": 12}.items():
            if abs(slope / per_year - 1) < 0.1:
                return f"The branch lengths seem to be in {unit}: rescale them to years"
        if abs(slope + 1) < 0.1:
            return "The dates seem to run backwards, like ages: give last_date (--last-date)"
        if abs(slope) < 0.1:
            return "The branch lengths may be substitutions: date the tree first"
    return "Check that these are the dates that the tree was built with"
