"""A tree given as a list of its branching times."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import islice

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.interpret import read_only
from jaxbd.formats.options import Options
from jaxbd.formats.raw import MAX_LENGTH, check_tips
from jaxbd.formats.tables import MISSING
from jaxbd.formats.text import LINE, MOST_TITLE_LINES, counted
from jaxbd.trees.tree import Tree

_TITLE = re.compile(r"""["',;\s]*+(#|[^\W\d]|$)""")
# R writes each time after the number of its node, in quotes.
_ROW_NAME = re.compile(r'^"\d*"[,;\s]')


def scan_times(text: str) -> np.ndarray | None:
    """Numbers on one line, or one on each line, perhaps under a title and a heading."""
    first_lines = list(islice(LINE.finditer(text), MOST_TITLE_LINES + 1))
    first = next((line for line in first_lines if not _TITLE.match(line[0])), None)
    if first is None or any(text.find(mark, first.start()) >= 0 for mark in "(:_"):
        return None
    titles, body = _rows(text[: first.start()]), text[first.start() :]
    # The line before the numbers must not be the first of them, mistyped.
    if len(titles) > 1 and not titles[-1].startswith("#"):
        heading = titles[-1].strip('",;').lower()
        if heading in MISSING or re.search(r"\d", heading):
            return None
    is_one_line = not body[len(first[0]) :].strip()
    has_commas = not is_one_line or bool(re.search(r"\d[;\s]++\d", body))
    entries = re.finditer(r"[^\s;]++" if has_commas else r"[^\s,;]++", body)
    check_tips(1 + sum(1 for _ in (entries if is_one_line else LINE.finditer(body))))
    if is_one_line:
        # Where blanks or semicolons divide the numbers, a comma between digits is decimal.
        words = re.split(r"[\s,;]+", _points(body) if has_commas else body)
    else:
        words = [_ROW_NAME.sub("", row).strip('",;') for row in _rows(body)]
        has_columns = bool(titles) and bool(re.match(r"""[^#,]*+,["'\w]""", titles[-1]))
        words = words if has_columns else list(map(_points, words))
    try:
        return np.array([float(word) for word in words if word]) if any(words) else None
    except ValueError:
        return None


def _rows(text: str) -> list[str]:
    return [line.strip() for line in LINE.findall(text) if line.strip('",; \t')]


def _points(text: str) -> str:
    return re.sub(r"(?<=\d),(?=\d)", ".", text)


def tree_from_times(times: np.ndarray, options: Options) -> Tree:
    if options.youngest_age or options.extant is False or options.ancestors or options.root_edge:
        raise InputError(
            "Branching times imply extant tips and no root edge. Drop youngest_age, extant, "
            "ancestors and root_edge, or give a tree."
        )
    check_tips(len(times) + 1)
    if np.any(times >= MAX_LENGTH):
        raise InputError(f"Branching time {np.nanmax(times):g} is too large. Rescale the times.")
    tree = Tree.from_branching_times(times)
    for array in (tree.ages, tree.parents, tree.kinds):
        read_only(array)
    note = (
        f"Read {counted(len(times), 'branching time')} without a topology. The oldest is taken "
        f"for the root, which gives {len(times) + 1} extant tips."
    )
    return replace(tree, tolerance=np.float64(options.tolerance or 0.0), notes=(note,))
