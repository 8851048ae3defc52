"""Find the trees in a path or text, by its content, without building them yet."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats import newick
from jaxbd.formats.auspice import scan_auspice
from jaxbd.formats.foreign import scan_objects
from jaxbd.formats.interpret import interpret, read_only
from jaxbd.formats.nexus import scan_nexus
from jaxbd.formats.options import Options
from jaxbd.formats.raw import MAX_LENGTH, Parser, RawTree, check_tips
from jaxbd.formats.text import blaming, clean, counted, decode, excerpt, read_bytes
from jaxbd.formats.xml_trees import scan_xml
from jaxbd.trees.tree import Tree

# A tree opens with a bracket, or is one tip with its branch.
_NEWICK_START = re.compile(rf"\(|({newick.QUOTED}|[^\n\r\t,:;(\[]*+)\s*+(\[[^\n]*)?:")
TRACE_START = re.compile(r"[^\t\r\n(\[:]++\t[^\r\n(]*+[\r\n]++[^\r\n(]*\t\(")


@dataclass(frozen=True)
class TreeFile:
    """The trees of one source. Each is parsed only when it is asked for."""

    name: str
    format: str
    parsers: Sequence[Parser]

    def __len__(self) -> int:
        return len(self.parsers)

    def place(self, index: int) -> str:
        tree = f"tree at index {index % len(self)}" if len(self) > 1 else ""
        return ", ".join(filter(None, [self.name, tree]))

    def raw(self, index: int) -> RawTree:
        with blaming(self.place(index)):
            parsed = self.parsers[index]()
            if not isinstance(parsed, RawTree):
                raise InputError("These are branching times, without tips. Give a tree.")
        return parsed

    def tree(self, index: int, options: Options) -> Tree:
        with blaming(self.place(index)):
            parsed = self.parsers[index]()
            if isinstance(parsed, RawTree):
                return interpret(parsed, options)
            return _from_times(parsed, options)

    def choose(self, index: int | None) -> int:
        """The index of the one tree that is meant."""
        with blaming(self.name):
            if index is None and len(self) > 1:
                raise InputError(
                    f"There are {len(self)} trees. Choose one with index (--index; 0 is the "
                    "first, -1 the last), or take them all with read_trees."
                )
            index = 0 if index is None else index
            if not isinstance(index, int | np.integer) or not -len(self) <= index < len(self):
                raise InputError(
                    f"index (--index) is {index!r}, but with {counted(len(self), 'tree')} it must "
                    f"be a whole number from {-len(self)} to {len(self) - 1}."
                )
        return int(index) % len(self)


def open_trees(source: Any) -> TreeFile:
    if isinstance(source, TreeFile):
        return source
    if isinstance(source, str) and is_text(source):
        return TreeFile("", *_scan(clean(source)))
    if isinstance(source, str | os.PathLike):
        with blaming(name := os.fspath(source)):
            return TreeFile(name, *_scan(decode(read_bytes(source))))
    if isinstance(source, io.IOBase):
        source = source.read()
        return TreeFile("", *_scan(clean(source) if isinstance(source, str) else decode(source)))
    return TreeFile("", "objects", scan_objects(source))


def is_text(source: str) -> bool:
    if not re.search(r"""^\s*($|[(\[{<#"\ufeff])|;\s*$|\n""", source[:200] + source[-200:]):
        return False
    try:
        return not Path(source).is_file()
    except (OSError, ValueError):
        return True


def _scan(text: str) -> tuple[str, Sequence[Parser]]:
    text = text.strip()
    if text[:6].upper() == "#NEXUS":
        return "NEXUS", scan_nexus(text)
    if text.startswith("<"):
        return scan_xml(text)
    if text.startswith("{"):
        return "Auspice JSON", scan_auspice(text)
    if text.startswith(">"):
        raise InputError("This is a FASTA alignment. Infer and date a tree from it first.")
    if "(" not in text and ":" not in text and (times := _branching_times(text)) is not None:
        return "branching times", [lambda: times]
    if TRACE_START.match(text):
        return "tree trace", [partial(parse_row, row) for row in _lines(text)[1:]]
    if text.startswith('"(') and text.endswith('"'):
        # R and MATLAB export the text of each tree as a quoted string.
        text = "\n".join(line.removeprefix('"').removesuffix('"') for line in _lines(text))
    # PAML and PHYLIP put the numbers of tips and trees on a first line.
    counts = re.match(r"\d++([ \t]++\d++)?[ \t]*+[\r\n]\s*+(?=\()", text)
    start = counts.end() if counts else 0
    first = newick.match_end(newick.BLANK, text, start)
    if text[first : first + 1] not in "[" and not _NEWICK_START.match(text, first):
        raise InputError(
            f"There is no tree at {excerpt(text[first : first + 40])}. Give Newick, NEXUS, NeXML, "
            "PhyloXML, Auspice JSON or a list of branching times."
        )
    spans = list(newick.statements(text, start))
    if not spans:
        raise InputError("There is no tree here: only blanks or comments. Check the source.")
    return "Newick", [partial(_parse_span, text, span) for span in spans]


def _lines(text: str) -> list[str]:
    return [line.strip() for line in re.split(r"[\r\n]", text) if line.strip()]


def _parse_span(text: str, span: slice) -> RawTree:
    return newick.parse_newick(text[span])


def parse_row(row: str) -> RawTree:
    """A row of a RevBayes tree trace: tab-separated numbers, and one tree."""
    cells = [cell for cell in row.split("\t") if "(" in cell]
    trees = [cell[span] for cell in cells for span in newick.statements(cell)]
    if len(trees) != 1:
        raise InputError(f"Its row holds {len(trees)} trees. Keep one column of trees.")
    return newick.parse_newick(trees[0])


def _branching_times(text: str) -> np.ndarray | None:
    """Numbers on one line, or one on each line, perhaps under a heading."""
    lines = _lines(text)
    if len(lines) > 1 and re.match(r"""["'#\s]*[^\W\d]""", lines[0]):
        del lines[0]
    if len(lines) == 1:
        words = re.split(r"[\s,;]+", lines[0].strip(",;"))
    else:
        words = [line.strip('",;').replace(",", ".") for line in lines]
    try:
        return np.array(list(map(float, words))) if words else None
    except ValueError:
        return None


def _from_times(times: np.ndarray, options: Options) -> Tree:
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
