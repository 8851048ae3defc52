"""Nextstrain's Auspice JSON, where time is in each node's `num_date`."""

from __future__ import annotations

import json
import re
from functools import partial
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.raw import Parser, RawTree, check_nodes_in_file

_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_SHALLOW = 100


def scan_auspice(text: str) -> list[Parser]:
    check_nodes_in_file(max(text.count('"node_attrs"'), text.count('"attr"')))
    try:
        try:
            document = json.loads(text)
        except RecursionError:
            document = _load_deep(text)
    except ValueError as error:
        raise InputError(f"This is not valid JSON ({error}). Export it again.") from error
    # Version 1 has the root at the top; version 2 has one root, or several, under "tree".
    roots = document.get("tree", document if "children" in document else [])
    roots = roots if isinstance(roots, list) else [roots]
    if not roots:
        raise InputError("This JSON has no 'tree'. Give the main file from 'augur export'.")
    return [partial(_parse, root) for root in roots]


def _load_deep(text: str) -> Any:
    """`json.loads` for any depth: deep objects are loaded apart, and linked in by number."""
    loaded: list[Any] = []
    pieces: list[list[str]] = [[]]
    depths, position = [0], 0

    def load(parts: list[str]) -> Any:
        return json.loads("".join(parts), object_hook=link)

    def link(entries: dict[str, Any]) -> Any:
        return loaded[entries["\0"]] if entries.get("\0") in range(len(loaded)) else entries

    for token in _TOKEN.finditer(text):
        if token[0] in "[{":
            if depths[-1] == _SHALLOW:
                pieces[-1].append(text[position : (position := token.start())])
                pieces.append([])
                depths.append(0)
            depths[-1] += 1
        elif token[0] in "]}":
            depths[-1] -= 1
            if not depths[-1] and len(depths) > 1:
                loaded.append(load([*pieces.pop(), text[position : (position := token.end())]]))
                pieces[-1].append(json.dumps({"\0": len(loaded) - 1}))
                depths.pop()
    if len(pieces) > 1:
        raise ValueError("it ends too early")
    return load([*pieces[0], text[position:]])


def _parse(root: Any) -> RawTree:
    raw, nodes = RawTree.from_nested(root, _children, _describe)
    dates = np.array([_date(node, raw, at) for at, node in enumerate(nodes)])
    raw.lengths[1:] = dates[1:] - dates[raw.parents[1:]]
    raw.comments = {at: f"[&date={date!r}]" for at, date in enumerate(dates.tolist())}
    return raw


def _children(node: Any) -> list[Any]:
    if not isinstance(node, dict) or not isinstance(node.get("children", []), list):
        raise InputError("Its 'tree' is not an Auspice tree. Give the file from 'augur export'.")
    return node.get("children", [])


def _describe(node: dict[str, Any]) -> tuple[Any, None]:
    name = node.get("name", node.get("strain"))
    return name if isinstance(name, str | int) else None, None


def _date(node: dict[str, Any], raw: RawTree, at: int) -> float:
    attributes = node.get("node_attrs", node.get("attr"))
    date = attributes.get("num_date") if isinstance(attributes, dict) else None
    date = date.get("value") if isinstance(date, dict) else date
    if not isinstance(date, int | float) or not abs(date) < 1e15:
        raise InputError(
            f"There is no num_date for {raw.describe(at)}, and 'div' is divergence, not time. "
            "Date the tree with 'augur refine --timetree'."
        )
    return float(date)
