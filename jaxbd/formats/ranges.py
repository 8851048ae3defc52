"""The age ranges of a tree's fossils, from a table."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.tables import Table, first_found, read_table
from jaxbd.formats.text import counted, excerpt, listing
from jaxbd.trees.tree import Kind, Tree

_YOUNG = ("min age", "min", "min ma", "lad", "last", "youngest", "young"), "^min|min$|^young|^lad"
_OLD = ("max age", "max", "max ma", "fad", "first", "oldest", "old"), "^max|max$|^old|^fad"


@dataclass(frozen=True)
class AgeRanges:
    """Bounds on the age of every node of a tree. Both equal its age unless it is a dated fossil."""

    youngest: np.ndarray
    oldest: np.ndarray
    notes: tuple[str, ...]


def read_age_ranges(path: str | os.PathLike[str] | Table, tree: Tree) -> AgeRanges:
    """Match a table of minimum and maximum ages to the serial tips and sampled ancestors.

    The bounds are the table's: one may reach past the fossil's parent, but not both.
    """
    table = read_table(path, tree.names or ())
    columns = bound_columns(table)
    named = {name: node for node, name in enumerate(tree.names or ()) if name}
    if not named:
        raise InputError(f"The tree's tips have no names to look up in {table.name}. Name them.")
    names, rows = table.rows_for(list(named), columns)
    ages = np.asarray(tree.ages, dtype=float)
    youngest, oldest, ranged = ages.copy(), ages.copy(), set()
    extant_minima: dict[str, float] = {}
    bounds = (rows.numbers(column) for column in columns)
    for name, line, young, old in zip(names, rows.lines, *bounds, strict=True):
        if np.isnan(young) and np.isnan(old):
            continue
        if problem := _problem(tree, node := named[name], young, old):
            raise InputError(
                f"{table.name}, line {line}: the range {young:g} to {old:g} of {excerpt(name)} "
                f"{problem}."
            )
        if tree.kinds[node] != Kind.EXTANT:
            youngest[node], oldest[node] = young, old
            ranged.add(name)
        else:
            extant_minima[name] = young
    extinct = [name for name, young in extant_minima.items() if young > tree.tolerance]
    # Tables of fossil occurrences give living species a last record just before the present.
    if extinct and min(extant_minima.values()) > 1e-3 * ages[0]:
        raise InputError(
            f"{table.name}: the tree has {listing(extinct)} extant, but their ranges exclude the "
            "present. If the clade is extinct, pass youngest_age (--youngest-age)."
        )

    notes = [f"Age ranges of {counted(len(ranged), 'fossil')} come from {table.name}."]
    slack = max(float(tree.tolerance), 1e-8 * ages[0])
    is_fossil = (tree.kinds == Kind.SERIAL) | (tree.kinds == Kind.ANCESTOR)
    is_outside = (ages < youngest - slack) | (ages > oldest + slack)
    if extinct:
        notes.append(f"Kept extant, though the range excludes the present: {listing(extinct)}.")
    if fixed := [name for name, node in named.items() if is_fossil[node] and name not in ranged]:
        notes.append(f"Without a range, and so fixed at the tree's age: {listing(fixed)}.")
    if outside := [name for name, node in named.items() if is_outside[node]]:
        notes.append(
            f"The tree's age lies outside the range for {listing(outside)}. If the clade is "
            "extinct, check youngest_age (--youngest-age)."
        )
    return AgeRanges(youngest, oldest, (*notes, *table.notes))


def bound_columns(table: Table) -> list[int]:
    young, old = first_found(table, *_YOUNG), first_found(table, *_OLD)
    if len(young) == len(old) == 1:
        return young + old
    if len(table.columns) == 3:
        # Unknown headings: the column that is mostly smaller holds the younger bound.
        return [1, 2] if np.nansum(np.sign(table.numbers(2) - table.numbers(1))) >= 0 else [2, 1]
    raise InputError(
        f"{table.name}: which of {listing(table.columns, 20)} bound the ages? Head the two "
        "columns min_age and max_age."
    )


def _problem(tree: Tree, node: int, young: float, old: float) -> str:
    if np.isnan(young) or np.isnan(old):
        return "lacks a bound. Give both, or neither"
    if young > old:
        return "is reversed. The minimum is the younger age: swap them"
    if young < 0:
        return "reaches into the future. Give ages before the present"
    if tree.kinds[node] == Kind.EXTANT:
        return ""
    if node and young > (parent_age := tree.ages[tree.parents[node]]) + tree.tolerance:
        return (
            f"is older than its parent, at {parent_age:g}. Correct the range or the tree; if the "
            "clade is extinct, pass youngest_age (--youngest-age)"
        )
    return ""
