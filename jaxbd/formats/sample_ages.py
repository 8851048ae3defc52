"""The ages of samples that are not yet on a tree, from a table of ages or of ranges."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.ranges import bound_columns
from jaxbd.formats.tables import Table, heading_key, read_table
from jaxbd.formats.text import excerpt, listing

Ranges = dict[str, tuple[float, float]]


def read_sample_ages(
    path: str | os.PathLike[str] | Table, names: Sequence[str]
) -> tuple[Ranges, list[str]]:
    """Each name's youngest and oldest age, and notes. A name without a row is at the present."""
    table = read_table(path, names)
    if (exact := table.find("age")) is None and len(table.columns) == 2:
        exact = 1
        if re.search(r"date|^year$", heading_key(table.columns[1])):
            raise InputError(
                f"{table.name}: {excerpt(table.columns[1])} seems to hold dates, which run "
                "forwards. Give them as --dates; or, if they are ages, head the column 'age'."
            )
    has_bounds = table.find("min age", "min") is not None or exact is None
    columns = bound_columns(table) if has_bounds else [exact or 0] * 2
    matched, rows = table.rows_for(names, sorted(set(columns)))
    ranges = dict.fromkeys(names, (0.0, 0.0))
    for name, line, young, old in zip(
        matched, rows.lines, *map(rows.numbers, columns), strict=True
    ):
        if not 0 <= young <= old < np.inf:
            given = f"range {young:g} to {old:g}" if has_bounds else f"age {young:g}"
            raise InputError(
                f"{table.name}, line {line}: {excerpt(name)} has the {given}. Give times before "
                "the present, the younger first."
            )
        ranges[name] = float(young), float(old)
    notes = [f"The ages of {len(matched)} samples come from {table.name}.", *table.notes]
    if missing := sorted(set(names) - set(matched)):
        notes.append(f"Without a row, and so at the present: {listing(missing)}.")
    if (spare := len(table.rows) - len(matched)) > 0:
        notes.append(f"{spare} of its rows match no sequence, and are left out.")
    return ranges, notes
