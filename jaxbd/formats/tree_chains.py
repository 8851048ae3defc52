"""Read chains of trees, keeping each tree as the numbers of its splits."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxbd.errors import InputError
from jaxbd.formats.interpret import SERIAL_NUMBER
from jaxbd.formats.raw import RawTree
from jaxbd.formats.read import thin
from jaxbd.formats.sources import is_text, open_trees
from jaxbd.formats.stream import TreeLog
from jaxbd.formats.text import blaming, counted, listing
from jaxbd.trees.splits import Topologies, TreeChains
from jaxbd.trees.tree import Kind, Tree

FEWEST_TREES, MOST_TAXA = 10, 20_000
_BLOCK_WORDS = 2**17
_UNROOTED = re.compile(r"\[&U\]", re.IGNORECASE)


def read_chains(chains: Any, *, burnin: float, rooted: bool | None) -> TreeChains:
    """`jaxbd.tree_ess` describes the arguments."""
    if rooted not in (None, True, False):
        raise InputError(f"rooted must be True, False or None, not {rooted!r}.")
    names, opened = [], []
    notes: list[str] = []
    for number, source in enumerate(_each_chain(chains), 1):
        names.append(os.fspath(source) if _is_path(source) else f"chain {number}")
        with blaming(names[-1]):
            opened.append(_after_burnin(source, burnin, names[-1], notes))
    firsts = []
    for name, trees in zip(names, opened, strict=True):
        with blaming(name):
            firsts.append(next(trees))
    with blaming(names[0]):
        collector = _Collector(firsts[0][1], _is_rooted([raw for _, raw in firsts], names, rooted))
    for name, first, trees in zip(names, firsts, opened, strict=True):
        with blaming(name):
            collector.add_chain(chain([first], trees))
    return collector.finish(tuple(names), tuple(notes))


def _is_path(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (isinstance(source, str) and not is_text(source))


def _each_chain(chains: Any) -> Sequence[Any]:
    if not isinstance(chains, list | tuple):
        return [chains]
    if not chains:
        raise InputError("There is no chain. Give a list of tree logs, or of lists of trees.")

    def is_one_tree(item: Any) -> bool:
        if isinstance(item, Tree):
            return not item.shape
        return (
            not _is_path(item) and not isinstance(item, list | tuple) and len(open_trees(item)) < 2
        )

    return [chains] if is_one_tree(chains[0]) else chains


def _after_burnin(
    source: Any, burnin: float, name: str, notes: list[str]
) -> Iterator[tuple[int, RawTree]]:
    """Each kept tree with its index. Trees are counted first, so that the burn-in is not parsed."""
    parsers: Iterable[Any]
    if _is_path(source) and Path(source).expanduser().is_file():
        parsers = log = TreeLog(source)
        total = sum(1 for _ in log)
        if log.cut_short:
            notes.append(f"{name} ends in an incomplete line, which is left out.")
    else:
        items = source if isinstance(source, list | tuple) else [source]
        parsers = [parser for item in items for parser in _parsers(item)]
        total = len(parsers)
    first = thin(max(total, 1), burnin, None)[0]
    if total - first < FEWEST_TREES:
        raise InputError(
            f"Only {counted(total - first, 'tree')} of {total} are left after burn-in, and "
            f"{FEWEST_TREES} are needed. Give a log of sampled trees, or lower the burn-in."
        )

    def parse() -> Iterator[tuple[int, RawTree]]:
        for index, parser in islice(enumerate(parsers), first, total):
            with blaming(f"tree at index {index}"):
                if not isinstance(raw := parser(), RawTree):
                    raise InputError("These are branching times, without tips. Give trees.")
            yield index, raw

    return parse()


def _parsers(item: Any) -> Sequence[Any]:
    if not isinstance(item, Tree):
        return open_trees(item).parsers
    if item.names is None or not item.has_topology:
        raise InputError(
            "Trees need a topology and named tips. Give a list of trees read from files."
        )
    lengths = np.append(np.nan, item.ages[item.parents[1:]] - item.ages[1:])
    labels = np.where(item.kinds == Kind.BRANCHING, "", np.array(item.names, object)).tolist()
    return [partial(_in_preorder, np.asarray(item.parents), lengths, labels)]


def _in_preorder(parents: np.ndarray, lengths: np.ndarray, labels: list[str]) -> RawTree:
    """A `Tree` only promises that parents come first."""
    children: list[list[int]] = [[] for _ in parents]
    for node, parent in enumerate(parents.tolist()):
        if parent >= 0:
            children[parent].append(node)
    described = list(zip(labels, [None, *lengths[1:].tolist()], strict=True))
    return RawTree.from_nested(0, children.__getitem__, described.__getitem__)[0]


def _is_rooted(firsts: list[RawTree], names: list[str], rooted: bool | None) -> bool:
    marked = [bool(_UNROOTED.search(raw.header)) for raw in firsts]
    if rooted and any(marked):
        raise InputError(
            f"{names[marked.index(True)]} says that its trees are unrooted. Leave out rooted "
            "(--rooted)."
        )
    if rooted is None:
        return not any(marked) and all(raw.count_children()[0] <= 2 for raw in firsts)
    return rooted


def _samples(children: np.ndarray, labels: list[str]) -> np.ndarray:
    """The tips, and the sampled ancestors that are written as named nodes with one child."""
    is_sample = children == 0
    for node in np.flatnonzero(children == 1).tolist():
        is_sample[node] = bool(labels[node]) and not SERIAL_NUMBER.fullmatch(labels[node])
    return is_sample


def _follow(pointers: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each path ends, at a node that points to itself, and the sum of lengths on the way."""
    lengths = np.where(pointers == np.arange(len(pointers)), 0, lengths)
    while np.any((further := pointers[pointers]) != pointers):
        pointers, lengths = further, lengths + lengths[pointers]
    return pointers, lengths


class _Collector:
    """Numbers the splits of blocks of trees. A split is its taxa's bits, so none is confused."""

    def __init__(self, example: RawTree, rooted: bool) -> None:
        samples = np.flatnonzero(_samples(example.count_children(), example.labels))
        self.taxa = tuple(sorted({example.labels[node] for node in samples}))
        if len(self.taxa) > MOST_TAXA:
            raise InputError(
                f"The trees have more than the limit of {MOST_TAXA:,} taxa. Prune them."
            )
        self.rooted, self.words = rooted, -(-len(self.taxa) // 64)
        self.places = {name: place for place, name in enumerate(self.taxa)}
        self.splits: dict[bytes, int] = {}
        # For each split: the trees that have it, and their sums of its length and of its age.
        self.sums = np.zeros((3, 0))
        self.chains: list[tuple[dict[bytes, int], list[int], list[sparse.csr_array]]] = []

    def add_chain(self, trees: Iterator[tuple[int, RawTree]]) -> None:
        self.chains.append(({}, [], []))
        while block := list(islice(trees, 1 + _BLOCK_WORDS // (2 * len(self.taxa) * self.words))):
            self._add_block(*zip(*block, strict=True))

    def _add_block(self, indices: Sequence[int], raws: Sequence[RawTree]) -> None:
        counts = [len(raw.parents) for raw in raws]
        roots, tree = np.cumsum([0, *counts[:-1]]), np.repeat(np.arange(len(raws)), counts)
        parents = np.concatenate([raw.parents for raw in raws]).clip(0) + roots[tree]
        lengths = np.concatenate([raw.lengths for raw in raws])
        labels, nodes = list(chain.from_iterable(raw.labels for raw in raws)), np.arange(len(tree))
        children = np.bincount(parents, parents != nodes, len(tree))
        samples = np.flatnonzero(_samples(children, labels))
        place = np.array([self.places.get(labels[node], -1) for node in samples.tolist()])
        self._check_taxa(tree[samples], place, indices, raws)

        # In preorder a clade is a run of nodes, so its bits are a difference of running sums.
        last_child = nodes.copy()
        np.maximum.at(last_child, parents, nodes)
        stop = _follow(last_child, lengths)[0] + 1
        bits = np.zeros((len(tree) + 1, self.words), "<u8")
        bits[samples + 1, place // 64] = np.uint64(1) << (place % 64).astype(np.uint64)
        bits = bits.cumsum(0, dtype="<u8")
        members = bits[stop] - bits[:-1]
        if not self.rooted:
            members = np.where(members[:, :1] & 1, members ^ members[0], members)
        keys = members.view(f"V{8 * self.words}").ravel().tolist()
        split = np.array([self.splits.setdefault(key, len(self.splits)) for key in keys])

        depths = _follow(parents, lengths)[1]
        ages = np.maximum.reduceat(depths, roots)[tree] - depths
        # A node with one child, or an unrooted tree's root, repeats a split; the lowest counts.
        pairs = tree * len(self.splits) + split
        lowest = len(tree) - 1 - np.unique(pairs[::-1], return_index=True)[1]
        self.sums = np.pad(self.sums, ((0, 0), (0, len(self.splits) - self.sums.shape[1])))
        np.add.at(self.sums[0], split[lowest], 1)
        np.add.at(self.sums[1], split, np.where(parents == nodes, 0, lengths))
        np.add.at(self.sums[2], split[lowest], ages[lowest])

        sizes = np.bitwise_count(members[lowest]).sum(1)
        self._add_topologies(tree, split, lowest[self._is_informative(sizes)], len(raws))
        if self.rooted:
            inner = lowest[sizes > 1]
            entries = (
                ages[inner].astype(np.float32),
                np.array([tree[inner], split[inner]], np.int32),
            )
            self.chains[-1][2].append(sparse.csr_array(entries, (len(raws), len(self.splits))))

    def _is_informative(self, sizes: np.ndarray) -> np.ndarray:
        return (sizes > 1) & (sizes < len(self.taxa) - (not self.rooted))

    def _add_topologies(
        self, tree: np.ndarray, split: np.ndarray, nodes: np.ndarray, count: int
    ) -> None:
        known, index, _ = self.chains[-1]
        edges = np.searchsorted(tree[nodes], np.arange(1, count))
        for own in np.split(split[nodes].astype(np.int32), edges):
            index.append(known.setdefault(own.tobytes(), len(known)))

    def _check_taxa(
        self, tree: np.ndarray, place: np.ndarray, indices: Sequence[int], raws: Sequence[RawTree]
    ) -> None:
        seen = np.zeros((len(raws), len(self.taxa) + 1), int)
        np.add.at(seen, (tree, place), 1)
        wrong = np.any(seen[:, :-1] != 1, 1) | (seen[:, -1] > 0) | ("" in self.places)
        if not wrong.any():
            return
        raw = raws[first := int(wrong.argmax())]
        own = Counter(np.array(raw.labels, object)[_samples(raw.count_children(), raw.labels)])
        faults = {
            "has a tip without a name": [""] * ("" in own),
            "repeats {}": [name for name, count in own.items() if count > 1 and name],
            "lacks {}": [name for name in self.taxa if name not in own],
            "has {}, which the first tree lacks": [name for name in own if name not in self.places],
        }
        said = " and ".join(
            text.format(listing(names, 8)) for text, names in faults.items() if names
        )
        raise InputError(
            f"The tree at index {indices[first]} {said}. All trees must have the same taxa, once "
            "each; compare the Translate tables."
        )

    def finish(self, names: tuple[str, ...], notes: tuple[str, ...]) -> TreeChains:
        count, chains, ages = len(self.splits), [], []
        for known, index, blocks in self.chains:
            splits = np.frombuffer(b"".join(known), np.int32)
            edges = np.cumsum([0, *(len(each) // 4 for each in known)], dtype=np.int32)
            holds = sparse.csr_array(
                (np.ones_like(splits, bool), splits, edges), (len(known), count)
            )
            chains.append(Topologies(holds, np.array(index)))
            known.clear()
            for block in blocks:
                block.resize(block.shape[0], count)
            ages += [sparse.vstack(blocks, format="csr")] if self.rooted else []
        members = np.frombuffer(b"".join(self.splits), np.uint8).reshape(count, -1)
        return TreeChains(
            names,
            tuple(chains),
            self.taxa,
            self.rooted,
            members,
            informative=self._is_informative(np.bitwise_count(members).sum(1)),
            mean_lengths=self.sums[1] / self.sums[0],
            mean_ages=self.sums[2] / self.sums[0] if self.rooted else np.full(count, np.nan),
            ages=tuple(ages) if self.rooted else None,
            notes=notes,
        )
