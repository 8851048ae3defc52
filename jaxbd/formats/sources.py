"""Find the trees in a path or text, by its content, without building them yet."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats import newick
from jaxbd.formats.auspice import scan_auspice
from jaxbd.formats.branching_times import scan_times, tree_from_times
from jaxbd.formats.foreign import is_foreign, scan_objects
from jaxbd.formats.interpret import interpret
from jaxbd.formats.nexus import scan_nexus
from jaxbd.formats.options import Options
from jaxbd.formats.raw import Parser, RawTree
from jaxbd.formats.text import (
    LINE,
    MOST_TITLE_LINES,
    blaming,
    clean,
    counted,
    decode_or_guess,
    excerpt,
    read_bytes,
    read_stream,
)
from jaxbd.formats.xml_trees import scan_xml
from jaxbd.trees.tree import Tree

# A tree opens with a bracket, or is one tip with its branch.
_NEWICK_START = re.compile(rf"\(|({newick.QUOTED}|[^\n\r\t,:;(\[]*+)\s*+(\[[^\n]*)?:")
TRACE_START = re.compile(r"[^\t\r\n(\[:]++\t[^\r\n(]*+[\r\n]++[^\r\n(]*\t *\(")
_SYNTAX_START = re.compile(r"#nexus|[(\[<{>]", re.IGNORECASE)
_PIECE_OF_TREE = re.compile(r"[;,(]\s*+$|:\s*+[-\d.eE]++\s*+[,);]")


@dataclass(frozen=True)
class TreeFile:
    """The trees of one source. Each is parsed only when it is asked for."""

    name: str
    format: str
    parsers: Sequence[Parser]
    notes: tuple[str, ...] = ()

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
                tree = interpret(parsed, options)
            else:
                tree = tree_from_times(parsed, options)
        return replace(tree, notes=(*tree.notes, *self.notes)) if self.notes else tree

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
        return _open("", source)
    if isinstance(source, str | os.PathLike):
        with blaming(name := os.fspath(source)):
            return _open(name, *decode_or_guess(read_bytes(source)))
    if hasattr(source, "readline") and not is_foreign(source):
        if isinstance(source.read(0), bytes):
            return _open("", *decode_or_guess(read_stream(source)))
        try:
            return _open("", source.read())
        except UnicodeDecodeError:
            raise InputError("The open file cannot decode its content. Give its path.") from None
    return TreeFile("", "objects", scan_objects(source))


def _open(name: str, text: str, is_guessed: bool = False) -> TreeFile:
    text, notes = clean(text).strip(), []
    if is_guessed:
        notes.append(
            "The file is not UTF-8, and is read as Windows-1252. If names look wrong, save it as "
            "UTF-8."
        )
    if start := _after_title(text):
        notes.append(f"Skipped the text above the tree: {excerpt(text[:start].strip())}.")
        text = text[start:]
    return TreeFile(name, *_scan(text), tuple(notes))


def _after_title(text: str) -> int:
    """Where the trees begin, if lines of other text come first, such as PAML's counts."""
    if _SYNTAX_START.match(text):
        return 0
    for line in islice(LINE.finditer(text), MOST_TITLE_LINES + 1):
        if _SYNTAX_START.match(line[0]) or TRACE_START.match(text, line.start()):
            return line.start()
        if _PIECE_OF_TREE.search(line[0]):
            break
    return 0


def is_text(source: str) -> bool:
    if not re.search(r"""^\s*($|[(\[{<#"\ufeff])|;\s*$|\n""", source[:200] + source[-200:]):
        return False
    try:
        return not Path(source).is_file()
    except (OSError, ValueError):
        return True


def _scan(text: str) -> tuple[str, Sequence[Parser]]:
    if text[:6].upper() == "#NEXUS":
        return "NEXUS", scan_nexus(text)
    if text.startswith("<"):
        return scan_xml(text)
    if text.startswith("{"):
        return "Auspice JSON", scan_auspice(text)
    if text.startswith(">"):
        raise InputError("This is a FASTA alignment. Infer and date a tree from it first.")
    if (times := scan_times(text)) is not None:
        return "branching times", [lambda: times]
    if TRACE_START.match(text):
        return "tree trace", [partial(parse_row, row) for row in _lines(text)[1:]]
    if text.startswith('"(') and text.endswith('"'):
        # R and MATLAB export the text of each tree as a quoted string.
        text = "\n".join(line.removeprefix('"').removesuffix('"') for line in _lines(text))
    first = newick.match_end(newick.BLANK, text)
    if text[first : first + 1] not in "[" and not _NEWICK_START.match(text, first):
        raise InputError(
            f"There is no tree at {excerpt(text[first : first + 40])}. Give Newick, NEXUS, NeXML, "
            "PhyloXML, Auspice JSON or a list of branching times."
        )
    spans = list(newick.statements(text))
    if not spans:
        raise InputError("There is no tree here: only blanks or comments. Check the source.")
    return "Newick", [partial(_parse_span, text, span) for span in spans]


def _lines(text: str) -> list[str]:
    return [line.rstrip() for line in LINE.findall(text)]


def _parse_span(text: str, span: slice) -> RawTree:
    return newick.parse_newick(text[span])


def parse_row(row: str) -> RawTree:
    """A row of a RevBayes tree trace: tab-separated numbers, and one tree."""
    cells = [cell for cell in row.split("\t") if "(" in cell]
    trees = [cell[span] for cell in cells for span in newick.statements(cell)]
    if len(trees) != 1:
        raise InputError(f"Its row holds {len(trees)} trees. Keep one column of trees.")
    return newick.parse_newick(trees[0])
