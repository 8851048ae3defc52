"""The flags of every command that reads a tree. Each passes to `read_tree` under its own name.

def command(tree: TreePath, index: Index = None, youngest_age: YoungestAge = 0.0, ...):
    read_tree(tree, index=index, youngest_age=youngest_age, ..., allow=allow or ())
"""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(*flags: str, help: str) -> Any:
    return typer.Option(*flags, help=help, rich_help_panel="Reading the tree", show_default=False)


TreePath = Annotated[
    Path, typer.Argument(metavar="TREE", help="A file with a dated tree, such as Newick or NEXUS.")
]
Index = Annotated[
    int | None, _option("--index", help="Which tree of several: 0 is the first, -1 the last.")
]
YoungestAge = Annotated[
    float, _option("--youngest-age", help="Age of the youngest tip, if it is before the present.")
]
Tolerance = Annotated[
    float | None,
    _option("--tolerance", help="Tips this close to the youngest are as young as it."),
]
Extant = Annotated[
    bool | None,
    _option("--extant/--no-extant", help="Whether the youngest tips are living, not serial."),
]
Ancestors = Annotated[
    bool | None,
    _option("--ancestors/--no-ancestors", help="Whether zero-length tips are sampled ancestors."),
]
RootEdge = Annotated[
    bool | None,
    _option("--root-edge/--no-root-edge", help="Whether the branch above the root is real."),
]
Allow = Annotated[
    list[str] | None,
    _option("--allow", help="Accept a flaw: negative-branches, repeated-names or undated."),
]


def _date_option(flag: str, help: str) -> Any:
    return typer.Option(flag, help=help, rich_help_panel="Tip dates", show_default=False)


# These pass to `find_timeline` and `read_forest`; `--dates` is their `table`.
DateTable = Annotated[
    Path | None,
    _date_option("--dates", "A table of tip dates. Default: the tree's annotations or labels."),
]
DateColumn = Annotated[str | None, _date_option("--date-column", "The table's column of dates.")]
DateFormat = Annotated[
    str | None, _date_option("--date-format", "day-first, month-first or decimal.")
]
DateTolerance = Annotated[
    float | None,
    _date_option("--date-tolerance", "Years by which a tip may miss its date. Default: two days."),
]
LastDate = Annotated[
    str | None, _date_option("--last-date", "Date of the last sample, in place of tip dates.")
]
