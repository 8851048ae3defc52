"""The flags of every command that reads a tree. Each passes to `read_tree` under its own name.

def command(tree: TreePath, index: Index = None, youngest_age: YoungestAge = 0.0, ...):
    read_tree(tree, index=index, youngest_age=youngest_age, ..., allow=allow or ())
"""

from pathlib import Path
from typing import Annotated

import typer

from jaxbd.cli.options import panel

_reading, _dates = panel("Reading the tree"), panel("Tip dates")


TreePath = Annotated[
    Path, typer.Argument(metavar="TREE", help="A file with a dated tree, such as Newick or NEXUS.")
]
Index = Annotated[
    int | None, _reading("N", "Which tree of several: 0 is the first, -1 the last.", "--index")
]
YoungestAge = Annotated[
    float,
    _reading("AGE", "Age of the youngest tip, if it is before the present.", "--youngest-age"),
]
Tolerance = Annotated[
    float | None,
    _reading("TIME", "Tips this close to the youngest are as young as it.", "--tolerance"),
]
Extant = Annotated[
    bool | None,
    _reading("", "Whether the youngest tips are living, not serial.", "--extant/--no-extant"),
]
Ancestors = Annotated[
    bool | None,
    _reading("", "Whether zero-length tips are sampled ancestors.", "--ancestors/--no-ancestors"),
]
RootEdge = Annotated[
    bool | None,
    _reading("", "Whether the branch above the root is real.", "--root-edge/--no-root-edge"),
]
Allow = Annotated[
    list[str] | None,
    _reading("FLAW", "Accept a flaw: negative-branches, repeated-names or undated.", "--allow"),
]


# These pass to `find_timeline` and `read_forest`; `--dates` is their `table`.
DateTable = Annotated[
    Path | None,
    _dates("TABLE", "A table of tip dates. Default: the tree's annotations or labels.", "--dates"),
]
DateColumn = Annotated[str | None, _dates("NAME", "The table's column of dates.", "--date-column")]
DateFormat = Annotated[
    str | None, _dates("FORMAT", "day-first, month-first or decimal.", "--date-format")
]
DateTolerance = Annotated[
    float | None,
    _dates(
        "YEARS", "Years by which a tip may miss its date. Default: two days.", "--date-tolerance"
    ),
]
LastDate = Annotated[
    str | None, _dates("DATE", "Date of the last sample, in place of tip dates.", "--last-date")
]
