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


def scan_nexus(text: str) -> list[Parser]:
    """One parser for each tree statement, so that only the trees that are wanted get built."""
    trees: list[Parser] = []
    block = ""
    taxa: dict[str, str] = {}
    names: dict[str, str] = {}
    for span in newick.statements(text, len("#NEXUS")):
        start = match_end(BLANK, text, span.start)
        rest = slice(match_end(_KEYWORD, text, start), span.stop)
        keyword = text[start : rest.start].lower()
        if keyword == "begin":
            block = "".join(_words(text[rest])).lower()
            names = taxa
        elif keyword == "taxlabels":
            taxa = _numbered([newick.unquote(word) for word in _words(text[rest])])
        elif block == "trees" and keyword == "translate":
            names = _translation(_words(text[rest]))
        elif block == "trees" and keyword in ("tree", "utree"):
            trees.append(partial(_parse, text, rest, names))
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
