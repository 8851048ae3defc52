"""A valid topology to start from, or the constraints that rule out every tree."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from jaxbd.errors import InputError
from jaxbd.priors.clades import Constraint
from jaxbd.trees.alignment import Alignment
from jaxbd.trees.genealogy import Genealogy, common_ancestors, from_tree, sample_names
from jaxbd.trees.taxa import Taxa


def distances(taxa: Taxa, alignments: Iterable[Alignment]) -> np.ndarray:
    """The share of sites at which two samples differ, of those known in both; else NaN."""
    differing, shared = np.zeros((2, len(taxa), len(taxa)))
    place = {name: at for at, name in enumerate(taxa.names)}
    for alignment in alignments:
        if alignment.names and not alignment.shape and set(alignment.names) <= place.keys():
            states = np.asarray(alignment.states)
            bases = [(states == base).astype(np.float32) for base in (1, 2, 4, 8)]
            rows = [place[name] for name in alignment.names]
            known = np.sum(bases, 0)
            both = known @ known.T
            shared[np.ix_(rows, rows)] += both
            differing[np.ix_(rows, rows)] += both - sum(each @ each.T for each in bases)
    return differing / np.where(shared > 0, shared, np.nan)


def check_constraints(taxa: Taxa, constraints: Sequence[Constraint]) -> None:
    """Name the clashes that hold in any tree."""
    for each in constraints:
        oldest = int(np.argmax(np.where(each.members, taxa.youngest, -1)))
        if taxa.youngest[oldest] >= each.oldest:
            raise InputError(
                f"The clade {each.name!r} is at most {each.oldest:g} old, but its member "
                f"{taxa.names[oldest]!r} is {taxa.youngest[oldest]:g} or older. Correct one age."
            )
    for pair in combinations(constraints, 2):
        for one, other in pair, pair[::-1]:
            only, both = one.members & ~other.members, one.members & other.members
            if not both.any():
                continue
            if (
                one.monophyletic
                and other.monophyletic
                and only.any()
                and (other.members > both).any()
            ):
                raise InputError(
                    f"The clades {one.name!r} and {other.name!r} share "
                    f"{taxa.names[both.argmax()]!r}, but neither contains the other, so they "
                    "cannot both be monophyletic. Correct one."
                )
            is_inside = not only.any() or (one.monophyletic and (other.members > both).any())
            if is_inside and one.youngest >= other.oldest:
                raise InputError(
                    f"The clade {one.name!r} is at least {one.youngest:g} old, but it lies inside "
                    f"{other.name!r}, which is at most {other.oldest:g}. Correct one calibration."
                )


def starting_topology(
    taxa: Taxa,
    constraints: Sequence[Constraint],
    apart: np.ndarray,
    random: np.random.Generator,
    *,
    sides_survive: bool,
) -> Genealogy:
    """By average linkage on blurred distances, so that chains start apart. Ages are left at 0."""
    count = len(taxa)
    if taxa.topology is not None:
        return _fixed_topology(taxa, constraints)
    known = np.isfinite(apart)
    apart = np.where(known, apart, apart[known].max(initial=1)) + 1e-3 * apart[known].max(initial=1)
    apart = np.triu(apart * random.lognormal(0, 0.1, apart.shape), 1)
    apart += apart.T
    parents, slots, sizes = np.full(2 * count - 1, 2 * count - 1), np.arange(count), np.ones(count)
    leaders, made = np.arange(count), count
    for group in _groups(constraints, count):
        rows = np.unique(leaders[group])
        while len(rows) > 1:
            among = apart[np.ix_(rows, rows)] + np.diag(np.full(len(rows), np.inf))
            extant = np.isin(rows, leaders[taxa.oldest == 0])
            if sides_survive and group.all() and extant.sum() == 2 < len(rows):
                among[np.ix_(extant, extant)] = np.inf
            first, second = rows[list(np.unravel_index(among.argmin(), among.shape))]
            parents[slots[[first, second]]], slots[first], made = made, made, made + 1
            weights = sizes[[first, second]]
            apart[first] = apart[:, first] = weights @ apart[[first, second]] / weights.sum()
            sizes[first], leaders[leaders == second] = weights.sum(), first
            rows = rows[rows != second]
    return Genealogy(parents.astype(np.int32), np.zeros(len(parents)), np.zeros(count, bool))


def _groups(constraints: Sequence[Constraint], count: int) -> list[np.ndarray]:
    """Sets of samples to join, in order. A calibrated set that need not be a clade takes in the
    clades that it cuts, and is joined by its age among sets that are younger."""
    clades = [each.members for each in constraints if each.monophyletic]
    for each in sorted(constraints, key=lambda each: each.oldest):
        if not each.monophyletic and each.oldest < np.inf:
            members = each.members
            while cut := [
                c
                for c in clades
                if (c & members).any() and (c > members).any() and (members > c).any()
            ]:
                members = members | cut[0]
            clades.append(members)
    return [*sorted(clades, key=np.count_nonzero), np.ones(count, bool)]


def _fixed_topology(taxa: Taxa, constraints: Sequence[Constraint]) -> Genealogy:
    assert taxa.topology is not None
    count, names = len(taxa), sample_names(taxa.topology) or ()
    given, place = from_tree(taxa.topology, count)[0], {name: at for at, name in enumerate(names)}
    order = np.append([place[name] for name in taxa.names], np.arange(count, 2 * count - 1))
    found = Genealogy(given.parents[order], np.zeros(len(order)), given.ancestors[order[:count]])
    for each in constraints:
        if each.monophyletic and not common_ancestors(found, each.members[None])[1][0]:
            raise InputError(
                f"The clade {each.name!r} is not monophyletic in the fixed topology. Correct it, "
                "or let it be other than monophyletic."
            )
    return Genealogy(*map(np.asarray, found))


def even_coordinates(parents: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Ratios that space the nodes about evenly along the longest path below each."""
    count, levels = (len(parents) + 1) // 2, np.zeros(len(parents) + 1)
    for _ in range(count):
        before = levels.copy()
        np.maximum.at(levels, parents, levels[:-1] + 1)
        if np.array_equal(before, levels):
            break
    heights = np.maximum(levels[:-1], 0.5)
    return np.log(heights / (levels[parents] - heights)) + random.normal(0, 0.2, len(parents))
