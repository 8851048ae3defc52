"""A tree as its file gives it, before any judgement."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.text import excerpt

MAX_TIPS = 5_000_000
MAX_LENGTH = 1e100  # Sums and squares of lengths stay finite.


@dataclass
class RawTree:
    """Nodes in preorder, with any number of children.

    Attributes:
        parents: Index of each node's parent; -1 for the root.
        lengths: Length of the branch above each node; NaN where the file has none.
        labels: Each node's label, or "".
        comments: The bracketed annotations of the nodes that have any.
        header: The comments in front of the tree, such as `[&R]`.
        decimals: The number of decimals, if the file pads all lengths to the same number.
        youngest_age: Age of the youngest tip, if the source has absolute ages.
        fills_lengths: Whether the source gives a branch without a length the length 1.
        notes: What was decided about the syntax, in sentences.
    """

    parents: np.ndarray
    lengths: np.ndarray
    labels: list[str]
    comments: dict[int, str] = field(default_factory=dict)
    header: str = ""
    decimals: int | None = None
    youngest_age: float = 0.0
    fills_lengths: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def from_nested(
        cls,
        root: Any,
        children: Callable[[Any], Iterable[Any]],
        describe: Callable[[Any], tuple[Any, Any]],
    ) -> tuple[RawTree, list[Any]]:
        """Flatten linked nodes, given each one's (label, length). Also returns them in preorder."""
        nodes: list[Any] = []
        parents, stack = [], [(root, -1)]
        while stack:
            node, parent = stack.pop()
            stack.extend((child, len(nodes)) for child in reversed(list(children(node))))
            nodes.append(node)
            parents.append(parent)
            check_tips(len(nodes) // 4)
        labels, lengths = zip(*map(describe, nodes), strict=True)
        names = ["" if label is None else str(label) for label in labels]
        check_tips(len(nodes) - len(set(parents)) + 1)
        return cls(np.array(parents), parse_lengths(lengths, names), names), nodes

    def count_children(self) -> np.ndarray:
        return np.bincount(self.parents[1:], minlength=len(self.parents))

    def sum_from_root(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of `values` over the branches between it and the root."""
        sums, parents = values.tolist(), self.parents.tolist()
        sums[0] = 0.0
        for node in range(1, len(sums)):
            sums[node] += sums[parents[node]]
        return np.array(sums)

    def annotation(self, node: int, key: str) -> str | None:
        """The value of `key` in a node's BEAST-style or NHX comment."""
        pattern = rf"""[&,:]\s*{re.escape(key)}\s*=\s*("[^"]*"|\{{[^}}]*\}}|[^,:\]]*)"""
        found = re.search(pattern, self.comments.get(node, ""), re.IGNORECASE)
        return found[1].strip().strip("\"'") if found else None

    def describe(self, node: int) -> str:
        """How a message points at a node."""
        tip = node
        while tip + 1 < len(self.parents) and self.parents[tip + 1] == tip:
            tip += 1
        name = excerpt(self.labels[tip]) if self.labels[tip] else "an unnamed tip"
        return name if tip == node else f"the clade that starts with {name}"


Parser = Callable[[], RawTree | np.ndarray]
"""Builds one tree as its source gives it, or an array of bare branching times."""


def within_limit(tips: int) -> bool:
    return tips <= MAX_TIPS


def check_tips(tips: int, holder: str = "tree") -> None:
    if not within_limit(tips):
        raise InputError(f"The {holder} has more than the limit of {MAX_TIPS:,} tips. Split it.")


def check_nodes_in_file(nodes: int) -> None:
    """XML and JSON are loaded whole, so the limit holds for all their trees together."""
    check_tips((nodes + 1) // 2, "file")


def parse_lengths(values: Iterable[Any], labels: list[str]) -> np.ndarray:
    """Branch lengths as floats, with NaN for None and for blank text."""
    lengths = []
    for value, label in zip(values, labels, strict=True):
        missing = value is None or (isinstance(value, str) and not value.strip())
        try:
            # Python would read 1_0 as 10.
            is_odd = isinstance(value, str) and "_" in value
            length = np.nan if missing or is_odd else float(value)
        except (TypeError, ValueError, OverflowError):
            length = np.nan
        if not missing and not abs(length) < MAX_LENGTH:
            raise InputError(
                f"{excerpt(str(value))}{' after ' + excerpt(label) if label else ''} is not a "
                "branch length. Look there for a missing comma, or a name that needs quotes."
            )
        lengths.append(length)
    return np.array(lengths, dtype=float)
