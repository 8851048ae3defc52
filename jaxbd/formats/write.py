"""Write trees as Newick or NEXUS."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.atomic import write_atomically
from jaxbd.formats.interpret import ZERO_LENGTH, interpret
from jaxbd.formats.newick import parse_newick
from jaxbd.formats.options import Options
from jaxbd.formats.stamp import Stamp
from jaxbd.formats.text import blaming
from jaxbd.trees.tree import Kind, Tree, is_traced

_NEWICK_WORD = re.compile(r"[\w.|/-]*", re.ASCII)
_NEXUS_WORD = re.compile(r"[A-Za-z][\w.]*", re.ASCII)


def write_trees(
    trees: Tree | Sequence[Tree],
    path: str | os.PathLike[str] | None = None,
    *,
    format: Literal["newick", "nexus"] = "newick",
) -> str:
    """The text of one tree, a batch or a list; also saved as UTF-8 if `path` is given.

    Sampled ancestors become zero-length tips, and samples without a name t1, t2 and so on. What
    branch lengths cannot say, such as the age of an extinct clade's youngest tip or that the
    topology is unknown, goes in a comment that `read_tree` understands.
    """
    if format not in ("newick", "nexus"):
        raise InputError(f"format must be 'newick' or 'nexus', not {format!r}.")
    given = [trees] if isinstance(trees, Tree) else list(trees)
    if not given or not all(isinstance(tree, Tree) for tree in given) or is_traced(given):
        raise InputError("write_trees takes a Tree or a list of one or more, outside jit.")
    singles = [single for tree in given for single in tree.unstack()]
    taxa: dict[str, str] = {}
    lines = []
    for index, tree in enumerate(singles):
        with blaming(f"Tree at index {index}" if len(singles) > 1 else ""):
            _check(tree)
        names = _sample_names(tree)
        if format == "nexus":
            labels = [name and taxa.setdefault(name, str(len(taxa) + 1)) for name in names]
        else:
            labels = [_quote(name, _NEWICK_WORD) for name in names]
        lines.append(_statement(tree, labels))
    named = {f"tree_{number}": line for number, line in enumerate(lines, 1)}
    text = nexus_text(named, taxa) if format == "nexus" else "".join(lines)
    if path is not None:
        write_atomically(path, text)
    return text


def _check(tree: Tree) -> None:
    if tree.overflow:
        raise InputError(
            "The tree outgrew its simulation's capacity and is incomplete. Simulate it again "
            "with a larger capacity."
        )
    if tree.kinds[0] == Kind.PADDING:
        raise InputError("The tree is empty: it left no sample. Leave it out.")
    if not np.all(np.isfinite(tree.ages)) or not np.isfinite(tree.origin):
        raise InputError("The tree has ages that are not finite. Leave it out.")
    if any("\0" in name for name in tree.names or ()):
        raise InputError("A name holds a NUL character, which text files cannot. Rename it.")


def _sample_names(tree: Tree) -> list[str]:
    names = list(tree.names or [""] * len(tree.kinds))
    taken, number = set(names), 0
    for node, is_sample in enumerate((tree.kinds != Kind.BRANCHING).tolist()):
        if not is_sample:
            names[node] = ""
        while is_sample and not names[node]:
            number += 1
            names[node] = "" if f"t{number}" in taken else f"t{number}"
    return names


def _quote(name: str, plain: re.Pattern[str]) -> str:
    return name if plain.fullmatch(name) else "'" + name.replace("'", "''") + "'"


def _statement(tree: Tree, labels: list[str]) -> str:
    ages = np.asarray(tree.ages, dtype=float)
    lengths = ages[tree.parents] - ages
    lengths[0] = max(float(tree.origin) - ages[0], 0.0)
    is_tip = (tree.kinds == Kind.EXTANT) | (tree.kinds == Kind.SERIAL)
    # Beside real tips of length zero, ancestors can only be told apart as nodes with one child.
    is_zero = lengths[1:] <= 2 * ZERO_LENGTH * ages[0]
    as_tips = not np.any(is_zero & (tree.kinds[1:] == Kind.SERIAL))
    # So can ancestors so close to the present that they would pass for extant tips.
    as_tips &= not np.any((tree.kinds == Kind.ANCESTOR) & (ages <= 1e-8 * ages[0]))
    text, order = _newick(tree, labels, lengths, as_tips)
    stamp = Stamp(float(ages[is_tip].min()), bool(tree.num_extant), as_tips, tree.has_topology)
    is_plain = tree.has_topology and not stamp.youngest_age and _reads_back(text, tree, order)
    return f"{'' if is_plain else stamp}{text};\n"


def _newick(
    tree: Tree, labels: list[str], lengths: np.ndarray, ancestors_as_tips: bool
) -> tuple[str, list[int]]:
    """The text, and the nodes in preorder."""
    children: list[list[int]] = [[] for _ in labels]
    for node, parent in enumerate(tree.parents.tolist()[1:], 1):
        children[parent].append(node)
    edges = [f":{length!r}" for length in lengths.tolist()]
    if not lengths[0] and children[0]:
        edges[0] = ""
    parts, order = [], []
    stack: list[int | str] = [0]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            parts.append(item)
            continue
        order.append(item)
        below, label, edge = children[item], labels[item], edges[item]
        parts.append("(" if below else label + edge)
        if len(below) == 2:
            stack += [f"){edge}", below[1], ",", below[0]]
        elif below:
            stack += [f",{label}:0){edge}" if ancestors_as_tips else f"){label}{edge}", below[0]]
    # ape cannot read a lone tip without brackets.
    return "".join(parts) if children[0] else f"({parts[0]})", order


def _reads_back(text: str, tree: Tree, order: list[int]) -> bool:
    """Whether the reader's own judgement recovers the tree, so that it needs no comment."""
    try:
        again = interpret(parse_newick(text), Options(allow="repeated-names"))
    except InputError:
        return False
    same_origin = (again.origin > again.root_age) == (tree.origin > tree.root_age)
    return bool(same_origin) and np.array_equal(again.kinds, tree.kinds[order])


def nexus_text(statements: dict[str, str], taxa: Iterable[str], *, rooted: bool = True) -> str:
    """`statements` are the trees by name, each with the taxa's numbers from 1 and a semicolon."""
    names = [_quote(name, _NEXUS_WORD) for name in taxa]
    return "".join(
        [
            f"#NEXUS\n\nBegin taxa;\n\tDimensions ntax={len(names)};\n\tTaxlabels\n",
            *(f"\t\t{name}\n" for name in names),
            "\t;\nEnd;\n\nBegin trees;\n\tTranslate\n",
            ",\n".join(f"\t\t{number} {name}" for number, name in enumerate(names, 1)),
            "\n\t;\n",
            *(f"\ttree {name} = [&{'UR'[rooted]}] {text}" for name, text in statements.items()),
            "End;\n",
        ]
    )
