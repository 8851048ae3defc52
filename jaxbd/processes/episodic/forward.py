"""Run the episodic process forwards, event by event, keeping every lineage.

This follows the process's definition and nothing else. It uses no formula or code of the density,
so that each can check the other.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxbd.errors import InputError
from jaxbd.trees.complete import CompleteTree
from jaxbd.trees.nodes import assemble
from jaxbd.trees.tree import Kind

MAX_NODES = 20_000_000
"""The most nodes held at once."""
MAX_ATTEMPTS = 100_000
"""The most clades started for one tree, in search of one that meets the condition."""

Arrays = Mapping[str, np.ndarray]
"""The arguments of `EpisodicBirthDeath` at full length, with one row for each tree."""


class _History:
    """The nodes so far. A lineage is a column: its clade, its starting side, its next node."""

    def __init__(self, clades: int) -> None:
        self.size = clades
        self.parents = [np.full(clades, -1)]
        self.events: list[tuple[np.ndarray, ...]] = []

    def record(
        self, lineages: np.ndarray, age: np.ndarray, kind: Kind, *, sampled: bool = False
    ) -> np.ndarray:
        """End these lineages in nodes, and return the lineages that those nodes start."""
        count = lineages.shape[1]
        self.events.append((*lineages, age, np.full(count, kind), np.full(count, sampled)))
        children = lineages.repeat({Kind.BRANCHING: 2, Kind.ANCESTOR: 1}.get(kind, 0), axis=1)
        self.parents.append(children[2].copy())
        children[2] = self.size + np.arange(children.shape[1])
        self.size += children.shape[1]
        if self.size > MAX_NODES:
            raise InputError(
                f"The complete trees grew past {MAX_NODES:,} nodes in all. Ask for fewer trees, "
                "lower the rates or the age, or draw only the sampled tree, which costs less."
            )
        return children

    def columns(self) -> list[np.ndarray]:
        """The clade, side, parent, age, kind and sampled flag of each node."""
        clade, side, node, *rest = map(np.concatenate, zip(*self.events, strict=True))
        order = np.empty_like(node)
        order[node] = np.arange(node.size)
        return [clade[order], side[order], np.concatenate(self.parents), *(a[order] for a in rest)]


def _through_epoch(
    history: _History, lineages: np.ndarray, at: Arrays, rng: np.random.Generator
) -> np.ndarray:
    removed = at["sampling"] * at["removal"]
    bounds = np.cumsum([at["birth"], at["death"], removed, at["sampling"] - removed], axis=0)
    age, passed = at["old_edge"][lineages[0]], [lineages[:, :0]]
    while age.size:
        total = bounds[-1, lineages[0]]
        with np.errstate(divide="ignore"):
            age = age - rng.standard_exponential(age.size) / total
        inside = age > at["young_edge"][lineages[0]]
        passed.append(lineages[:, ~inside])
        lineages, age, total = lineages[:, inside], age[inside], total[inside]
        event = (rng.random(age.size) * total >= bounds[:-1, lineages[0]]).sum(0)
        splits, dies, is_removed, is_kept = (event == i for i in range(4))
        history.record(lineages[:, dies], age[dies], Kind.SERIAL)
        history.record(lineages[:, is_removed], age[is_removed], Kind.SERIAL, sampled=True)
        twins = history.record(lineages[:, splits], age[splits], Kind.BRANCHING)
        kept = history.record(lineages[:, is_kept], age[is_kept], Kind.ANCESTOR, sampled=True)
        lineages = np.hstack([twins, kept])
        age = np.concatenate([age[splits].repeat(2), age[is_kept]])
    return np.hstack(passed)


def _run(arrays: Arrays, rows: np.ndarray, crown: bool, rng: np.random.Generator) -> _History:
    """One clade for each of these rows of the arrays, whatever becomes of it."""
    start, history = arrays["age"][rows], _History(rows.size)
    alive = np.arange(rows.size) * np.array([[1], [0], [1]])
    if crown:
        alive = history.record(alive, start, Kind.BRANCHING)
        alive[1, 1::2] = 1

    def choose(lineages: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = rng.random(lineages.shape[1]) < chance[lineages[0]]
        return lineages[:, chosen], lineages[:, ~chosen]

    old_edge = start
    for epoch in reversed(range(arrays["birth"].shape[1])):
        edge = np.minimum(arrays["breaks"][rows, epoch - 1], start) if epoch else 0 * start
        at = {name: arrays[name][rows, epoch] for name in ("birth", "death", "sampling", "removal")}
        alive = _through_epoch(history, alive, at | {"old_edge": old_edge, "young_edge": edge}, rng)
        old_edge = edge
        if epoch:
            taken, removal, killed, burst = (
                arrays[name][rows, epoch - 1] * (edge < start)
                for name in ("mass_sampling", "mass_removal", "mass_extinction", "burst")
            )
            samples, alive = choose(alive, taken)
            ended, kept = choose(samples, removal)
            history.record(ended, edge[ended[0]], Kind.SERIAL, sampled=True)
            kept = history.record(kept, edge[kept[0]], Kind.ANCESTOR, sampled=True)
            dead, alive = choose(np.hstack([alive, kept]), killed)
            history.record(dead, edge[dead[0]], Kind.SERIAL)
            split, alive = choose(alive, burst)
            alive = np.hstack([alive, history.record(split, edge[split[0]], Kind.BRANCHING)])
    for tips, sampled in zip(choose(alive, arrays["rho"][rows]), (True, False), strict=True):
        history.record(tips, np.zeros(tips.shape[1]), Kind.EXTANT, sampled=sampled)
    return history


def _meets(samples: np.ndarray, extant: np.ndarray, condition: str, tips: int | None) -> np.ndarray:
    """Which clades meet the condition, from their counts on each starting side."""
    return {
        "none": np.ones(len(samples), bool),
        "sampled": samples.all(1),
        "survival": extant.all(1),
        "sampled_and_extant": samples.all(1) & extant.any(1),
        "tips": extant.all(1) & (extant.sum(1) == tips),
    }[condition]


def simulate_forward(
    arrays: Arrays,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    *,
    lineages: int,
    condition: str,
    tips: int | None,
) -> CompleteTree:
    """Complete trees, each the first of its independent attempts to meet the condition."""
    pending = np.arange(len(arrays["age"]))
    found, attempts, copies, offset = [], 0, 1, 0
    while pending.size:
        if attempts >= MAX_ATTEMPTS:
            raise InputError(
                f"None of {attempts:,} clades met condition={condition!r}, so it is too unlikely "
                "for forward simulation. Draw the sampled tree directly, or relax the condition."
            )
        rows = pending.repeat(copies)
        clade, side, parent, age, kind, sampled = _run(arrays, rows, lineages == 2, rng).columns()
        samples, extant = (
            np.bincount(clade * lineages + side, chosen, rows.size * lineages).reshape(-1, lineages)
            for chosen in (sampled, sampled & (kind == Kind.EXTANT))
        )
        met = _meets(samples, extant, condition, tips).reshape(-1, copies)
        kept = np.flatnonzero((met & (met.cumsum(1) == 1)).ravel()[clade])
        parent = np.where(parent[kept] < 0, -1, offset + np.searchsorted(kept, parent[kept]))
        found.append((rows[clade[kept]], parent, age[kept], kind[kept], sampled[kept]))

        offset, attempts, pending = offset + kept.size, attempts + copies, pending[~met.any(1)]
        room = MAX_NODES / 40 / (clade.size / rows.size) / max(pending.size, 1)
        copies = int(np.clip(room, 1, 2 * copies))

    owner, parent, age, kind, sampled = map(np.concatenate, zip(*found, strict=True))
    if len(arrays["age"]) * np.bincount(owner).max() > 10 * MAX_NODES:
        raise InputError(
            "These complete trees are too large for one batch. Ask for fewer at a time."
        )
    order = np.argsort(owner, kind="stable")
    parent = np.where(parent < 0, -1, np.argsort(order)[parent])
    tree = assemble(
        owner[order], parent[order], age[order], kind[order], arrays["age"].reshape(shape)
    )
    flags = np.zeros(tree.kinds.shape, bool)
    flags[tree.kinds != Kind.PADDING] = sampled[order]
    return CompleteTree(tree, flags)
