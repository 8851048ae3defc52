"""Trees of DendroPy, Biopython, ete and tskit, known by their attributes and never imported."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from jaxbd.errors import InputError
from jaxbd.formats.raw import Parser, RawTree


def scan_objects(source: Any) -> list[Parser]:
    """One parser for a tree, or one for each tree of a list, TreeList or tree sequence."""
    if parser := _parser(source):
        return [parser]
    if hasattr(source, "at_index") and hasattr(source, "num_trees"):
        return [partial(_tskit_at, source, at) for at in range(source.num_trees)]
    # tskit reuses one object as it iterates, so each tree is taken at once.
    items = source if isinstance(source, Iterable) else [source]
    trees = [_convert(item) for item in items]
    if not trees:
        raise InputError("The list of trees is empty. Give at least one.")
    return [partial(trees.__getitem__, at) for at in range(len(trees))]


def is_foreign(source: Any) -> bool:
    return _parser(source) is not None


def _convert(item: Any) -> RawTree:
    if not (parser := _parser(item)):
        raise InputError(
            "Give a path, the text of a tree, or trees of DendroPy, Biopython, ete or tskit; not "
            f"{type(item).__name__}. For branching times, use Tree.from_branching_times."
        )
    return parser()


def _parser(tree: Any) -> partial[RawTree] | None:
    if hasattr(tree, "seed_node"):
        return partial(_dendropy, tree)
    if hasattr(tree, "tree_sequence") and hasattr(tree, "roots"):
        return partial(_tskit, tree)
    if hasattr(tree, "find_clades"):
        return partial(_biopython, tree)
    if hasattr(tree, "children") and hasattr(tree, "dist"):
        return partial(_ete, tree)
    return None


def _biopython(tree: Any) -> RawTree:
    def label(clade: Any) -> Any:
        # Biopython may take the label of a branching for its confidence.
        return clade.name or (clade.confidence if clade.clades else None)

    raw, nodes = RawTree.from_nested(
        tree.root, lambda clade: clade.clades, lambda clade: (label(clade), clade.branch_length)
    )
    comments = (getattr(clade, "comment", None) for clade in nodes)
    raw.comments = {at: f"[{comment}]" for at, comment in enumerate(comments) if comment}
    return raw


def _ete(root: Any) -> RawTree:
    raw, nodes = RawTree.from_nested(
        root, lambda node: node.children, lambda node: (node.name, node.dist)
    )
    # Version 3 keeps annotations as attributes, and version 4 in `props`.
    raw.fills_lengths = not hasattr(root, "props")
    raw.comments = _date_comments(
        getattr(node, "date", None) if raw.fills_lengths else node.props.get("date")
        for node in nodes
    )
    return raw


def _date_comments(dates: Iterable[Any]) -> dict[int, str]:
    return {at: f"[&date={date}]" for at, date in enumerate(dates) if date is not None}


def _dendropy(tree: Any) -> RawTree:
    raw, nodes = RawTree.from_nested(
        tree.seed_node,
        lambda node: node.child_nodes(),
        lambda node: (node.taxon.label if node.taxon else node.label, node.edge.length),
    )
    raw.header = {True: "[&R]", False: "[&U]"}.get(tree.is_rooted, "")
    raw.comments = _date_comments(node.annotations.get_value("date") for node in nodes)
    return raw


def _tskit_at(sequence: Any, index: int) -> RawTree:
    return _tskit(sequence.at_index(index))


def _tskit(tree: Any) -> RawTree:
    if tree.num_roots != 1:
        raise InputError(f"The tree has {tree.num_roots} roots. Recapitate it first.")
    if tree.tree_sequence.time_units == "uncalibrated":
        raise InputError("The tree sequence's times are uncalibrated. Date it first.")
    if any(not tree.num_samples(node) for node in tree.nodes()):
        raise InputError("The tree has lineages without samples. Simplify the tree sequence first.")

    # A sample with descendants becomes a zero-length tip, here numbered ~node.
    def children(node: int) -> list[int]:
        below = list(tree.children(node)) if node >= 0 else []
        return [*below, ~node] if below and tree.is_sample(node) else below

    def describe(node: int) -> tuple[str, float | None]:
        if node < 0:
            return f"n{~node}", 0.0
        name = "" if tree.num_children(node) else f"n{node}"
        return name, None if node == tree.root else tree.branch_length(node)

    raw, nodes = RawTree.from_nested(tree.root, children, describe)
    raw.header = "[&R]"
    raw.youngest_age = max(min(tree.time(node) for node in nodes if node >= 0), 0.0)
    return raw
