"""A quantity through time, from a table."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.tables import Table, first_found, read_table
from jaxbd.formats.text import counted, listing


class Curve(NamedTuple):
    name: str
    ages: np.ndarray
    values: np.ndarray
    notes: tuple[str, ...]


def read_curve(path: str | os.PathLike[str], column: str | None, age_column: str | None) -> Curve:
    table = read_table(path)
    age_at = _age_column(table) if age_column is None else table.index(age_column)
    value_at = _value_column(table, age_at) if column is None else table.index(column)
    if value_at == age_at:
        raise InputError(f"{table.name}: {column!r} holds the ages. Name the column of values.")
    ages, values = table.numbers(age_at), table.numbers(value_at)
    known, notes = ~np.isnan(ages + values), table.notes
    if not known.all():
        skipped = counted(int(np.sum(~known)), "row")
        notes += (f"Skipped {skipped} of {table.name} without an age or a value.",)
    name = table.columns[value_at]
    return Curve("covariate" if name.isdigit() else name, ages[known], values[known], notes)


def _age_column(table: Table) -> int:
    if table.columns == ("1", "2"):
        return 0
    found = first_found(table, ("age", "time"), r"^(age|time|(ma|mya|myr)$)")
    if len(found) != 1:
        raise InputError(
            f"{table.name}: which of {listing(table.columns, 20)} holds the ages before the "
            "present? Head it 'age', or name it as the age column."
        )
    return found[0]


def _value_column(table: Table, age_at: int) -> int:
    # R writes row numbers first, under no heading.
    numbered = table.columns[0] == "1" and table.columns[-1] != str(len(table.columns))
    others = [at for at in range(numbered, len(table.columns)) if at != age_at]
    if len(others) != 1:
        raise InputError(
            f"{table.name} has the columns {listing(table.columns, 20)}. Name the column of "
            "values, or give a table of just ages and values."
        )
    return others[0]
