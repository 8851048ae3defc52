"""A table of traits, matched to a tree's samples."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.tables import MISSING, Table, name_key, read_table
from jaxbd.formats.text import counted, excerpt, listing
from jaxbd.trees.tree import Kind, Tree

MOST_STATES = 12
_MOST_NAMED = 8


@dataclass(frozen=True)
class Traits:
    """The tree with its states, the taxa that only one side has, and what was decided."""

    tree: Tree
    only_in_tree: list[str]
    only_in_table: list[str]
    notes: tuple[str, ...]


def read_traits(table: Table, tree: Tree, column: str | None = None) -> Traits:
    """A sample without a row is unknown. A cell such as 0/1 or 0&1 allows either state."""
    if tree.names is None:
        raise InputError("The tree has no names to look up. Give a tree, not branching times.")
    is_sample = np.isin(tree.kinds, [Kind.EXTANT, Kind.SERIAL, Kind.ANCESTOR])
    names = [tree.names[node] for node in np.flatnonzero(is_sample)]
    table, keys = read_table(table, names), set(map(name_key, names))
    hits = [len(keys & set(map(name_key, table.text(at)))) for at in range(len(table.columns))]
    named = hits.index(max(hits))
    if name_key(table.columns[named]) in keys:
        table = _without_header(table)
    at = _trait_column(table, named, column)
    matched, rows = table.rows_for(names, [at])
    cells = dict(zip(matched, rows.text(at), strict=True))
    states = {name: _states(cells.get(name, "")) for name in names}
    labels = _labels(states, f"{table.name}: the column {excerpt(table.columns[at])}")

    only_in_tree = [name for name in names if name not in cells]
    used = set(map(name_key, matched))
    only_in_table = list(dict.fromkeys(n for n in table.text(named) if name_key(n) not in used))
    notes = [*table.notes, _census(states, cells, labels, table.columns[at])]
    if only_in_tree:
        notes.append(
            f"In the tree but not the table, and so of unknown state ({len(only_in_tree)}): "
            f"{listing(only_in_tree, _MOST_NAMED)}."
        )
    if only_in_table:
        notes.append(
            f"In the table but not the tree, and so left out ({len(only_in_table)}): "
            f"{listing(only_in_table, _MOST_NAMED)}."
        )
    return Traits(tree.with_states(states, order=labels), only_in_tree, only_in_table, tuple(notes))


def _without_header(table: Table) -> Table:
    """A first row of words looks like a header until it turns out to name a tip."""
    numbers = tuple(str(number) for number in range(1, len(table.columns) + 1))
    rows, lines = [list(table.columns), *table.rows], [table.lines[0] - 1, *table.lines]
    return replace(table, columns=numbers, rows=rows, lines=lines)


def _trait_column(table: Table, named: int, column: str | None) -> int:
    if column is not None:
        return table.index(column)
    others = [at for at in range(len(table.columns)) if at != named and any(table.text(at))]
    found = others[0] if len(others) == 1 else table.find("state", "trait")
    if found is None:
        raise InputError(
            f"{table.name} has the columns {listing(table.columns, 20)}. It needs one of names and "
            "one of states; if there are more, choose with --trait-column."
        )
    return found


def _states(cell: str) -> set[str] | None:
    # "none" can be a state, such as of parental care; Python writes a missing value as "None".
    if cell.lower() in MISSING and cell != "none":
        return None
    cell = unicodedata.normalize("NFC", cell)
    parts = re.split(r"\s*[/&|,;]\s*", re.sub(r"^[{(](.*)[})]$", r"\1", cell).strip())
    return {re.sub(r"^(\d+)\.0+$", r"\1", part) for part in parts if part} or None


def _labels(states: dict[str, set[str] | None], place: str) -> list[str]:
    seen = set().union(*filter(None, states.values()))
    labels = sorted(seen, key=lambda label: (len(label) if label.isdigit() else np.inf, label))
    if not 2 <= len(labels) <= MOST_STATES:
        raise InputError(
            f"{place} has {counted(len(labels), 'state')} among the tree's tips "
            f"({listing(labels)}). Give a discrete trait with 2 to {MOST_STATES}."
        )
    keys = {label: name_key(label).rstrip(".") for label in labels}
    spellings = Counter(keys.values())
    if alike := [label for label in labels if spellings[keys[label]] > 1]:
        raise InputError(f"{place} has the states {listing(alike)}. Spell each state in one way.")
    return labels


def _census(
    states: dict[str, set[str] | None], cells: dict[str, str], labels: list[str], column: str
) -> str:
    sure = Counter(next(iter(own)) for own in states.values() if own and len(own) == 1)
    parts = [f"{sure[label]:,} in {excerpt(label)}" for label in labels]
    if ambiguous := sum(len(own) > 1 for own in states.values() if own):
        parts.append(f"{ambiguous:,} ambiguous")
    if unknown := Counter(cell for name, cell in cells.items() if not states[name]):
        parts.append(f"{unknown.total():,} marked unknown by {listing(unknown)}")
    return f"States from the column {excerpt(column)}: {', '.join(parts)}."
