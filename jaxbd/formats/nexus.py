"""The trees of a NEXUS file."""

from __future__ import annotations

import re
from functools import partial

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats import newick
from jaxbd.formats.newick import BLANK, COMMENT, QUOTED, match_end
from jaxbd.formats.raw import Parser, RawTree
from jaxbd.formats.text import excerpt

_KEYWORD = re.compile(r"[A-Za-z]*")
_WORD = re.compile(rf"{COMMENT}|({QUOTED}|,|[^\s,\[]++)")
_TREE_NAME = re.compile(rf"(?:{COMMENT}|{QUOTED}|[^=\[;])*+=")


class NexusScanner:
    """Takes a file's statements in order, and remembers its blocks and names."""

    def __init__(self) -> None:
        self._block = ""
        self._taxa: dict[str, str] = {}
        self._names: dict[str, str] = {}

    def read(self, text: str, span: slice) -> Parser | None:
        """A parser if the statement is a tree, so that only the trees that are wanted get built."""
        start = match_end(BLANK, text, span.start)
        rest = slice(match_end(_KEYWORD, text, start), span.stop)
        keyword = text[start : rest.start].lower()
        if keyword == "begin":
            self._block, self._names = "".join(_words(text[rest])).lower(), self._taxa
        elif keyword == "taxlabels":
            self._taxa = _numbered([newick.unquote(word) for word in _words(text[rest])])
        elif self._block == "trees" and keyword == "translate":
            self._names = _translation(_words(text[rest]))
        elif self._block == "trees" and keyword in ("tree", "utree"):
            return partial(_parse, text, rest, self._names)
        return None


def scan_nexus(text: str) -> list[Parser]:
    read = partial(NexusScanner().read, text)
    trees = list(filter(None, map(read, newick.statements(text, len("#NEXUS")))))
    if not trees:
        raise InputError(
            "This NEXUS file has no tree. If it holds an alignment, infer and date a tree from "
            "it first."
        )
    return trees


def _words(text: str) -> list[str]:
    return [word for word in _WORD.findall(text) if word]


def _numbered(taxa: list[str]) -> dict[str, str]:
    """Without a Translate table, a tree may call taxa by their place in the taxa block."""
    if any(name.isdigit() for name in taxa):
        return {}
    return {str(number): name for number, name in enumerate(taxa, 1)}


def _translation(words: list[str]) -> dict[str, str]:
    entries: list[list[str]] = [[]]
    for word in words:
        if word == ",":
            entries.append([])
        else:
            entries[-1].append(newick.unquote(word))
    names: dict[str, str] = {}
    for key, *name in filter(None, entries):
        if not name or key in names:
            raise InputError(
                f"The Translate table must give exactly one name for {excerpt(key)}. Correct it."
            )
        names[key] = " ".join(name)
    return names


def _parse(text: str, span: slice, names: dict[str, str]) -> RawTree:
    statement = text[span]
    start = match_end(_TREE_NAME, statement)
    if not start:
        raise InputError(f"Write 'tree NAME = (...);' in place of {excerpt(statement.strip())}.")
    # Checked again on its own: a quote can open a name here that did not after the tree's name.
    body = statement[start:]
    if len(list(newick.statements(body))) != 1:
        raise InputError("A tree statement has no tree after its '='. Delete or complete it.")
    raw = newick.parse_newick(body)
    # Numbers on branchings are supports or serial numbers, never taxa.
    for node in np.flatnonzero(raw.count_children() < 2).tolist() if names else ():
        raw.labels[node] = names.get(raw.labels[node], raw.labels[node])
    return raw
