"""The sampling dates of tips: from a table, from their labels or from annotations."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.dates import Dates, parse_dates
from jaxbd.formats.raw import RawTree
from jaxbd.formats.tables import Table, first_found, read_table
from jaxbd.formats.text import blaming, excerpt, listing

_HEADINGS = ("date", "collection date", "sampling date", "sample date", "num date", "decimal date")
_YEAR = r"(?:1[5-9]|20)\d\d"
_PART = r"(?:\d\d?|XX|xx|\?\?)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE_IN_LABEL = re.compile(
    rf"(?<![A-Za-z\d])(?:{_YEAR}([-/._]){_PART}\1{_PART}|{_PART}([-/.]){_PART}\2{_YEAR}"
    rf"|(?:\d\d?[-_ ]?)?{_MONTH}[-_ ]?{_YEAR}|{_YEAR}-{_MONTH}(?:-\d\d?)?|{_YEAR}-{_PART}"
    rf"|{_YEAR}[01]\d[0-3]\d|{_YEAR}(?:\.\d+)?)(?![A-Za-z\d])"
)


def dates_from_table(
    path: str | os.PathLike[str] | Table,
    names: Sequence[str],
    *,
    column: str | None = None,
    date_format: str | None = None,
) -> Dates:
    """The dates of those names that have a row and a date. Other rows are not looked at."""
    table = read_table(path, names)
    at = _date_column(table) if column is None else table.index(column)
    matched, rows = table.rows_for(names, [at])
    with blaming(table.name):
        dates = parse_dates(dict(zip(matched, rows.text(at), strict=True)), date_format=date_format)
    source = f"Tip dates come from column {excerpt(table.columns[at])} of {table.name}."
    return replace(dates, notes=(source, *table.notes, *dates.notes))


def _date_column(table: Table) -> int:
    found = first_found(table, _HEADINGS, "date|datum|fecha|year|time")
    if not found and len(table.columns) == 2:
        found = [1]
    if len(found) != 1:
        raise InputError(
            f"{table.name}: which column holds the dates? Pass date_column (--date-column) one "
            f"of {listing([table.columns[at] for at in found] or table.columns, 20)}."
        )
    return found[0]


def dates_from_annotations(
    trees: Iterable[RawTree], *, date_format: str | None = None
) -> Dates | None:
    """The `date` in the comments of the tips, as TreeTime and LSD2 write it; None without any."""
    texts = {
        raw.labels[node]: text
        for raw in trees
        for node in np.flatnonzero(raw.count_children() == 0).tolist()
        if raw.labels[node]
        and (text := raw.annotation(node, "date") or raw.annotation(node, "num_date"))
    }
    if not texts:
        return None
    dates = parse_dates(texts, date_format=date_format)
    return replace(dates, notes=("Tip dates come from the tree's annotations.", *dates.notes))


def dates_from_labels(names: Sequence[str], *, date_format: str | None = None) -> list[Dates]:
    """Every way of reading a date from most labels, since a label may hold several numbers."""
    readings, errors, seen = [], [], []
    for place, texts in _label_fields(names, date_format):
        if 2 * len(texts) <= len(names) or texts in seen:
            continue
        seen.append(texts)
        try:
            dates = parse_dates(texts, date_format=date_format)
        except InputError as error:
            errors.append(error)
            continue
        name, text = next(iter(texts.items()))
        note = f"Tip dates come from the {place} of each label, as {text!r} in {excerpt(name)}."
        readings.append(replace(dates, notes=(note, *dates.notes)))
    # A bare year elsewhere in the label is no reason to pass over full dates that need a flag.
    asking = [error for error in errors if "day-first" in str(error)]
    if asking or (errors and not readings):
        raise (asking or errors)[0]
    return readings


def _label_fields(
    names: Sequence[str], date_format: str | None
) -> Iterator[tuple[str, dict[str, str]]]:
    found = {name: [match[0] for match in _DATE_IN_LABEL.finditer(name)] for name in names}
    found = {name: dates for name, dates in found.items() if dates}
    yield "last date", {name: dates[-1] for name, dates in found.items()}
    yield "first date", {name: dates[0] for name, dates in found.items()}
    yield "longest date", {name: max(dates, key=len) for name, dates in found.items()}
    if date_format == "decimal":
        ends = {name: re.search(r"[_|/@ ](-?\d+(\.\d+)?)$", name) for name in names}
        yield "end", {name: end[1] for name, end in ends.items() if end}
