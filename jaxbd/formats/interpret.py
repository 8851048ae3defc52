"""Every judgement that turns branch lengths into dated events. Each one leaves a note."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.assemble import assemble
from jaxbd.formats.options import Options
from jaxbd.formats.raw import MAX_LENGTH, RawTree
from jaxbd.formats.rounding import infer_tolerance, significant_digits
from jaxbd.formats.stamp import Stamp
from jaxbd.formats.text import counted, listing
from jaxbd.trees.tree import Kind, Tree

ZERO_LENGTH = 1e-13
"""A branch up to this share of the height has no length, but for floating-point error."""

SERIAL_NUMBER = re.compile(r"(node|inner|n)?[_ ]?[\d.]+", re.IGNORECASE)
_SUPPORT = re.compile(r"(\d{1,3}(?:\.\d*)?)(?:/[\d.]*)*")
_FARTHEST = 1e9  # In heights of the tree. Beyond it, adding an age rounds the branches away.
_MOST_SUBSTITUTIONS = 2  # A site is saturated long before a path has this many.
_TREETIME_NODE = re.compile(r"NODE_\d{7}")


def interpret(raw: RawTree, options: Options) -> Tree:
    return _Reading(raw, options).tree()


def read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


def check_names(names: Iterable[str], options: Options) -> list[str]:
    """The note on repeated names, if there are any and they are allowed."""
    given = list(filter(None, names))
    if len(set(given)) == len(given):
        return []
    repeated = [name for name, count in Counter(given).items() if count > 1]
    problem = f"More than one sample is called {listing(repeated)}. Rename or remove them."
    return [options.require("repeated-names", problem, "each counts as its own sample")]


class _Reading:
    def __init__(self, raw: RawTree, options: Options) -> None:
        self.raw, self.options = raw, options
        self.notes = list(raw.notes)
        self.stamp = Stamp.find(raw.header)
        self.children = raw.count_children()
        self.is_leaf = self.children == 0
        self.check_lengths()
        depths = raw.sum_from_root(raw.lengths)
        self.ages = depths[self.is_leaf].max() - depths
        self.height = float(self.ages.max())
        stated = self.stamp.youngest_age if self.stamp else raw.youngest_age
        self.youngest_age = float(options.youngest_age) or (0.0 if options.extant else stated)
        if options.youngest_age > (_FARTHEST * self.height or MAX_LENGTH):
            raise InputError(
                f"youngest_age (--youngest-age) is {options.youngest_age:g}, beside which a tree "
                f"of height {self.height:g} vanishes. Give it in the unit of the branch lengths."
            )
        self.tolerance = self.choose_tolerance()
        self.is_youngest = self.is_leaf & (self.ages <= self.tolerance)
        self.is_ultrametric = bool(np.all(self.is_youngest == self.is_leaf))
        # TreeTime, LSD2 and Augur date every node, and never infer sampled ancestors.
        self.has_dated_nodes = len(self.ages) > 1 and raw.annotation(0, "date") is not None

    def tree(self) -> Tree:
        self.check_dated()
        self.collapse_negative_branches()
        kinds = np.where(self.is_leaf, Kind.SERIAL, Kind.BRANCHING).astype(np.int8)
        if self.youngest_are_extant():
            kinds[self.is_youngest] = Kind.EXTANT
            self.ages[self.is_youngest] = 0.0
        kinds[self.ancestors_among_tips(kinds)] = Kind.ANCESTOR
        kinds[self.children == 1] = Kind.PADDING
        kinds[self.ancestors_among_nodes()] = Kind.ANCESTOR
        if polytomies := np.count_nonzero(self.children > 2):
            self.notes.append(
                f"Resolved {counted(polytomies, 'node')} with more than two children into "
                "simultaneous branchings; the order does not affect birth-death densities."
            )
        ages, parents, kinds, names = assemble(self.raw, self.ages + self.youngest_age, kinds)
        self.notes += check_names(names, self.options)
        origin = self.origin(ages[0])
        has_topology = not self.stamp or self.stamp.has_topology
        if not has_topology:
            self.notes.append("The file says that only the ages are known, not the topology.")
        return Tree(
            read_only(ages),
            read_only(parents),
            read_only(kinds),
            np.float64(origin),
            np.float64(self.tolerance),
            names=names if any(names) else None,
            has_topology=has_topology,
            notes=tuple(self.notes),
        )

    def check_lengths(self) -> None:
        missing = np.flatnonzero(np.isnan(self.raw.lengths[1:])) + 1
        if len(self.children) == 1 and np.isnan(self.raw.lengths[0]):
            raise InputError(
                f"{self.raw.describe(0)} is not a tree: it has no branch. Complete or delete it."
            )
        if missing.size and missing.size == len(self.children) - 1:
            raise InputError("The tree has no branch lengths. Date it first.")
        if missing.size:
            raise InputError(
                f"The branch above {self.raw.describe(missing[0])} has no length "
                f"({missing.size} in all). Give every branch its duration."
            )

    def choose_tolerance(self) -> float:
        if self.options.tolerance is not None:
            arithmetic = ZERO_LENGTH * self.height
            return max(float(self.options.tolerance), arithmetic)
        if self.stamp:
            return len(self.ages) * np.finfo(float).eps * (self.height + self.youngest_age)
        return infer_tolerance(self.raw, self.ages[self.is_leaf], self.height)

    def check_dated(self) -> None:
        if self.height == 0 and len(self.ages) > 1 and not self.stamp:
            if not self.raw.lengths[0] > 0:
                raise InputError("Every branch has length 0. Date the tree first.")
            return
        if self.is_ultrametric or self.has_dated_nodes or self.stamp:
            return
        if sign := self.sign_of_no_dates():
            problem = f"The tree looks {sign}. Root and date it first."
            self.notes.append(self.options.require("undated", problem, "lengths count as time"))

    def sign_of_no_dates(self) -> str:
        """For a tree whose tips are not level."""
        lengths, header = self.raw.lengths, self.raw.header.upper()
        if np.all(lengths[1:] == 1) and (self.raw.fills_lengths or self.is_leaf.sum() >= 10):
            return "undated: every branch has length 1, which some programs write for none"
        if lengths[0] > 0:
            return ""
        uneven = "and its tips are not level, as with lengths in substitutions"
        has_one_youngest = self.is_youngest.sum() == 1
        if "[&R]" not in header:
            if "[&U]" in header:
                return f"unrooted and undated: it is marked [&U] {uneven}"
            if has_one_youngest and self.children[0] == 3 and np.all(self.children[1:] < 3):
                return f"unrooted and undated: its root has three children {uneven}"
        if has_one_youngest and self.height < _MOST_SUBSTITUTIONS and self.has_supports():
            return f"undated: it has support values, its height is only {self.height:.2g} {uneven}"
        return ""

    def has_supports(self) -> bool:
        """Whether most branchings carry a percentage or a probability, not a serial number."""
        branchings = np.flatnonzero(self.children[1:] > 1)[:200] + 1
        found = (_SUPPORT.fullmatch(self.raw.labels[node]) for node in branchings)
        values = [float(each[1]) for each in found if each]
        if 2 * len(values) <= len(branchings) or max(values) > 100:
            return False
        numbers = {value for value in values if value % 1 == 0 and value <= len(self.children)}
        return len(numbers) < len(values)

    def collapse_negative_branches(self) -> None:
        lengths = self.raw.lengths
        negative = np.flatnonzero(lengths[1:] < 0) + 1
        if not negative.size:
            return
        worst = negative[lengths[negative].argmin()]
        treatment = "each node moves back to the age of its oldest descendant; tips keep their ages"
        if lengths[worst] < -self.tolerance:
            problem = (
                f"The tree has {counted(negative.size, 'negative branch')}, down to "
                f"{lengths[worst]:.6g} above {self.raw.describe(worst)}. Summarise the posterior "
                "with common-ancestor heights."
            )
            self.notes.append(self.options.require("negative-branches", problem, treatment))
        else:
            self.notes.append(
                f"Took {counted(negative.size, 'negative branch')} for rounding: {treatment}."
            )
        ages, parents = self.ages.tolist(), self.raw.parents.tolist()
        for node in range(len(ages) - 1, 0, -1):
            ages[parents[node]] = max(ages[parents[node]], ages[node])
        self.ages = np.array(ages)

    def youngest_are_extant(self) -> bool:
        if self.youngest_age > 0:
            self.notes.append(
                f"The youngest tip is {self.youngest_age:.6g} before the present, so none is "
                "extant."
            )
            return False
        level, tips = int(self.is_youngest.sum()), int(self.is_leaf.sum())
        extant = self.options.extant
        if extant is None:
            extant = self.stamp.extant if self.stamp else self.youngest_stand_out(level, tips)
        if extant:
            note = f"Extant, at age 0: {level} of {counted(tips, 'tip')}."
            if (spread := self.ages[self.is_youngest].max()) > ZERO_LENGTH * self.height:
                note += f" Their ages differ by up to {spread:.2g}, taken for rounding."
            if level < tips:
                following = self.ages[self.is_leaf & ~self.is_youngest].min()
                note += f" The next sample has age {following:.6g}."
            self.notes.append(f"{note} To overrule: tolerance, extant.")
        else:
            self.notes.append(
                f"No tip is extant: age 0 is the time of the last serial sample "
                f"({counted(level, 'tip')}), and branch lengths are taken for time, not "
                "substitutions. To overrule: extant, youngest_age, tolerance."
            )
        return bool(extant)

    def youngest_stand_out(self, level: int, tips: int) -> bool:
        """Is the youngest level a sample of the living, or just the last day of sampling?"""
        if level == 1 or (self.has_dated_nodes and level < tips):
            return False
        if level >= 0.05 * tips:
            return True
        older = np.sort(self.ages[self.is_leaf & ~self.is_youngest])
        ties = np.searchsorted(older, older + self.tolerance, side="right") - np.arange(len(older))
        return level > ties.max()

    def ancestors_among_tips(self, kinds: np.ndarray) -> np.ndarray:
        parents = self.raw.parents
        is_zero = np.abs(self.raw.lengths) <= ZERO_LENGTH * self.height
        is_zero[0] = False
        tips = np.flatnonzero(is_zero & (kinds == Kind.SERIAL) & (self.children[parents] > 1))
        if not tips.size:
            return tips
        per_node = np.bincount(parents[tips], minlength=len(parents))
        wanted, reason = self.options.ancestors, ""
        if wanted is None and self.stamp:
            wanted = self.stamp.ancestors_are_tips
        if wanted is None:
            # Two ancestors of one age also make a zero branch; only other ones are evidence.
            joins = is_zero & (self.children > 1) & (per_node == 0) & (per_node[parents] == 0)
            collapsed = joins.sum() + np.maximum(self.children - 2, 0).sum()
            wanted = not self.has_dated_nodes and 2 * collapsed < tips.size
            reason = ", since the dating program seems to have collapsed short branches"
        if not wanted:
            self.notes.append(
                f"Kept {counted(tips.size, 'zero-length tip')} as tips, not sampled "
                f"ancestors{reason}. To overrule: ancestors."
            )
            return tips[:0]
        # Where every child of a node has length 0, the first must stay to end the lineage.
        is_first = tips == parents[tips] + 1
        tips = tips[~(is_first & (per_node == self.children)[parents[tips]])]
        self.notes.append(
            f"Sampled ancestors: {counted(tips.size, 'zero-length tip')}. To overrule: ancestors."
        )
        return tips

    def ancestors_among_nodes(self) -> list[int]:
        nodes, labels = np.flatnonzero(self.children == 1).tolist(), self.raw.labels
        if not nodes:
            return []
        if self.options.ancestors is False:
            ancestors = []
        elif self.options.ancestors or self.stamp:
            ancestors = [node for node in nodes if labels[node]]
        elif self.has_dated_nodes:
            ancestors = []
        else:
            # Where branchings are numbered, a number on a node does not make it a sample.
            branchings = np.flatnonzero(self.children > 1)[:100]
            numbered = any(SERIAL_NUMBER.fullmatch(labels[node]) for node in branchings)
            ancestors = [
                node
                for node in nodes
                if labels[node] and not (numbered and SERIAL_NUMBER.fullmatch(labels[node]))
            ]
        if ancestors:
            self.notes.append(
                f"Sampled ancestors: {counted(len(ancestors), 'named node')} with one child. "
                "To overrule: ancestors."
            )
        is_root_edge = nodes[0] == 0 and not labels[0]
        if dropped := len(nodes) - len(ancestors) - is_root_edge:
            self.notes.append(
                f"Passed over {counted(dropped, 'node')} with one child, as changes of type or "
                "traces of pruning, not samples. To overrule, for named nodes: ancestors."
            )
        return ancestors

    def origin(self, root_age: float) -> float:
        edge = float(np.nan_to_num(self.raw.lengths[0]))
        # A root with one child that was passed over is part of the root's branch.
        origin = self.ages[0] + self.youngest_age + max(edge, 0.0)
        wanted = self.options.root_edge
        if wanted and origin == root_age:
            raise InputError("The tree has no root edge. Drop root_edge (--root-edge).")
        if origin == root_age:
            if edge < 0:
                self.notes.append(f"Ignored a negative root edge, {edge:.6g}.")
            return root_age
        if wanted is None:
            wanted = bool(self.stamp) or not self.is_placeholder(edge)
        verdict = f"puts the origin at age {origin:.6g}" if wanted else "is ignored as padding"
        self.notes.append(
            f"The root edge of {origin - root_age:.6g} {verdict}. To overrule: root_edge."
        )
        return origin if wanted else root_age

    def is_placeholder(self, edge: float) -> bool:
        """TreeTime pads the root, and other programs write a default of 1 there."""
        if _TREETIME_NODE.fullmatch(self.raw.labels[0]):
            return True
        others = self.raw.lengths[1:1000]
        if edge not in (1.0, 0.1, 0.001) or not np.any(others > 0):
            return False
        return bool(np.median(significant_digits(others[others > 0])[1]) >= 4)
