"""From the flags to the alignments, and the names and ages of their samples."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxbd.cli.fit.data import DATE_FLAGS
from jaxbd.cli.fit.flags import Flags
from jaxbd.errors import InputError
from jaxbd.formats.alignments import read_alignment
from jaxbd.formats.dates import parse_dates
from jaxbd.formats.read import read_tree
from jaxbd.formats.sample_ages import Ranges, read_sample_ages
from jaxbd.formats.text import listing
from jaxbd.formats.timeline import find_dates
from jaxbd.trees.alignment import Alignment
from jaxbd.trees.taxa import Taxa
from jaxbd.trees.tree import Kind, Tree

_ONE_DAY = 1.5 / 365


class Samples(NamedTuple):
    """`present` is the decimal year of age 0, if the samples have dates."""

    partitions: dict[str, Alignment]
    taxa: Taxa
    present: float | None
    notes: list[str]


def read_samples(flags: Flags) -> Samples:
    notes: list[str] = []
    partitions = _partitions(flags, notes)
    names = list(dict.fromkeys(name for each in partitions.values() for name in each.names or ()))
    for label, each in partitions.items():
        if absent := sorted(set(names) - set(each.names or ())):
            notes.append(f"{label} lacks {listing(absent)}, which count as unknown there.")
    ages, present = _ages(flags, names, notes)
    topology = None
    if flags.topology:
        options, allow = flags.given("index", "ancestors"), ["undated", *(flags.allow or ())]
        topology = read_tree(flags.topology, extant=False, allow=allow, **options)
        inner = (topology.kinds == Kind.BRANCHING) & (topology.parents >= 0)
        if np.any(inner & (topology.ages == topology.ages[topology.parents])):
            raise InputError(
                f"{flags.topology} is unrooted, or has a node with more than two children. Root "
                "and resolve it, or list its clades in --calibrations."
            )
    else:
        flags.refuse("needs --topology.", "index", "ancestors", "allow")
    return Samples(partitions, Taxa(ages, topology=topology), present, notes)


def _partitions(flags: Flags, notes: list[str]) -> dict[str, Alignment]:
    paths, split = flags.alignment or [], flags.choice("partitions", "charsets", "codons")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--alignment names one file twice, which would count its data twice.")
    found: dict[str, Alignment] = {}
    for path in paths:
        whole = read_alignment(path)
        if split == "codons":
            found |= {f"{path}, position {at + 1}": whole[at::3] for at in range(3)}
        elif split == "charsets":
            uses = np.bincount(
                [at for _, own in whole.charsets for at in own], None, whole.num_sites
            )
            if (wrong := np.flatnonzero(uses != 1)).size:
                raise InputError(
                    f"{path}: site {wrong[0] + 1} is in {uses[wrong[0]]} charsets. For "
                    "--partitions charsets, put each site in exactly one."
                )
            found |= {f"{path}, {name}": whole[sites] for name, sites in whole.charsets}
        else:
            found[str(path)] = whole
            if whole.charsets:
                notes.append(f"The charsets of {path} are not used. Give --partitions charsets.")
    if empty := [label for label, each in found.items() if not each.num_sites]:
        raise InputError(f"{empty[0]} has no sites. Leave out --partitions.")
    return found


def _ages(flags: Flags, names: list[str], notes: list[str]) -> tuple[Ranges, float | None]:
    if flags.ages:
        flags.refuse(
            "and --ages both date the samples. Give one.", "fossil_ranges", "dates", *DATE_FLAGS
        )
    if not flags.epidemic:
        flags.refuse(
            "needs --epidemic. For species, give --ages.", "dates", "last_date", *DATE_FLAGS
        )
    if table := flags.ages or flags.fossil_ranges:
        ages, said = read_sample_ages(table, names)
        notes += said
        if flags.last_date is None:
            return ages, None
        last = parse_dates({"--last-date": flags.last_date}).earliest
        if not last.size:
            raise InputError(f"--last-date takes a date, not {flags.last_date!r}.")
        return ages, float(last[0]) + min(young for young, _ in ages.values())
    if not flags.epidemic:
        return dict.fromkeys(names, (0.0, 0.0)), None
    flags.refuse("needs --ages: dates fix the calendar themselves.", "last_date")
    return _from_dates(flags, names, notes)


def _from_dates(flags: Flags, names: list[str], notes: list[str]) -> tuple[Ranges, float]:
    readings = find_dates(names, (), flags.dates, flags.date_column, flags.date_format)
    if len(readings) != 1:
        # With a tree, its ages would show which reading is right.
        problem = "hold several numbers that could be dates" if readings else "hold no dates"
        raise InputError(f"The sequences' names {problem}. Give a table as --dates or --ages.")
    (dates,) = readings
    if undated := sorted(set(names) - set(dates.names)):
        raise InputError(f"There is no date for {listing(undated)}. Give one, or remove them.")
    is_vague = dates.latest - dates.earliest > _ONE_DAY
    latest = np.where(is_vague, dates.latest, dates.earliest)
    notes += dates.notes
    if is_vague.any():
        notes.append(
            f"{is_vague.sum()} dates are incomplete, and are estimated within their ranges."
        )
    ranges = zip(latest.max() - latest, latest.max() - dates.earliest, strict=True)
    by_name = dict(zip(dates.names, ranges, strict=True))
    return {name: by_name[name] for name in names}, float(latest.max())


def stand_in(taxa: Taxa, start: float, *, stem: bool, extant: bool) -> Tree:
    """A tree with these samples, from which the epochs and the default priors are taken."""
    ages = np.sort(taxa.oldest)[::-1]
    shares = 1 - (np.arange(len(ages) - 1) + stem) / len(ages)
    tree = Tree.from_branching_times(start - (start - ages[:-1]) * (1 - shares), origin=start)
    kinds = np.where((ages == 0) & extant, Kind.EXTANT, Kind.SERIAL).astype(np.int8)
    inner = slice(len(ages) - 1)
    return replace(
        tree, ages=np.append(tree.ages[inner], ages), kinds=np.append(tree.kinds[inner], kinds)
    )
