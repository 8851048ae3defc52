"""Clades and their ages, from a table."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.newick import unquote
from jaxbd.formats.tables import MISSING, Table, name_key, read_table
from jaxbd.formats.text import blaming, excerpt, listing

_HEADINGS = {
    "name": ("name", "clade", "node"),
    "taxa": ("taxa", "tips", "members"),
    "min_age": ("min age", "min", "youngest"),
    "max_age": ("max age", "max", "oldest"),
    "prior": ("prior",),
    "monophyletic": ("monophyletic",),
}
_ANSWERS = dict.fromkeys(("", "yes", "true", "1"), True) | dict.fromkeys(
    ("no", "false", "0"), False
)
_QUOTED = r"""(?<![^\s,;])(?:'(?:[^']|'')*+'|"[^"]*+")(?![^\s,;])"""


class Calibration(NamedTuple):
    """`prior` is the text of one on the age above `youngest`, or empty."""

    name: str
    taxa: tuple[str, ...]
    youngest: float
    oldest: float
    prior: str
    monophyletic: bool


def read_calibrations(
    path: str | os.PathLike[str] | Table, names: Sequence[str]
) -> list[Calibration]:
    """A row for each clade of these samples."""
    table = read_table(path, names)
    at = {key: table.find(*headings) for key, headings in _HEADINGS.items()}
    strangers = [name for i, name in enumerate(table.columns) if i not in at.values()]
    if at["name"] is None or at["taxa"] is None or strangers:
        raise InputError(
            f"{table.name} has the columns {listing(table.columns, 20)}. It needs name and taxa, "
            f"and may have {', '.join(list(_HEADINGS)[2:])}."
        )
    texts = [
        [""] * len(table.rows) if (column := at[key]) is None else table.text(column)
        for key in ("name", "taxa", "prior", "monophyletic")
    ]
    bounds = [
        np.full(len(table.rows), np.nan) if (column := at[key]) is None else table.numbers(column)
        for key in ("min_age", "max_age")
    ]
    found: dict[str, Calibration] = {}
    for line, name, taxa, prior, closed, young, old in zip(
        table.lines, *texts, *bounds, strict=True
    ):
        young, old = (
            0.0 if np.isnan(young) else float(young),
            np.inf if np.isnan(old) else float(old),
        )
        with blaming(f"{table.name}, line {line}"):
            prior, closed = ("" if cell.lower() in MISSING else cell for cell in (prior, closed))
            if not name or name in found:
                raise InputError("Give each clade a name of its own.")
            if not 0 <= young < old:
                raise InputError(
                    f"The min_age of {excerpt(name)}, {young:g}, must be 0 or more and below its "
                    f"max_age, {old:g}. The minimum is the younger age."
                )
            if prior and old < np.inf:
                raise InputError("A prior and max_age are two calibrations. Give one.")
            if closed.lower() not in _ANSWERS:
                raise InputError(f"monophyletic is yes or no, not {excerpt(closed)}.")
            members = _members(taxa, names)
            found[name] = Calibration(name, members, young, old, prior, _ANSWERS[closed.lower()])
    return list(found.values())


def _members(text: str, names: Sequence[str]) -> tuple[str, ...]:
    """Names between commas or semicolons, or else spaces. One that ends in * is a beginning."""
    keys, chosen = {name: name_key(name) for name in names}, set[str]()
    is_listed = re.search("[,;]", re.sub(_QUOTED, "", text))
    for found in re.finditer(rf"({_QUOTED})|" + (r"[^\s,;][^,;]*" if is_listed else r"\S+"), text):
        word = unquote(found[1]) if found[1] else found[0].strip()
        if word in keys:
            matches = [word]
        elif (wanted := name_key(word)).endswith("*"):
            # The star is cut from the key, which would else lose the separator of Pan_*.
            matches = [name for name, key in keys.items() if key.startswith(wanted[:-1])]
        elif len(matches := [name for name, key in keys.items() if key == wanted]) > 1:
            raise InputError(f"{excerpt(word)} may be {listing(matches)}. Spell it exactly.")
        if not matches:
            raise InputError(f"No sample is named {excerpt(word)}. Check the name.")
        chosen.update(matches)
    if len(chosen) < 2:
        raise InputError(
            "A clade needs two or more taxa. List them, with spaces or commas between."
        )
    return tuple(name for name in names if name in chosen)
