"""The plots, tables and report of chains of trees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbd.diagnostics.tree_space import MOST_ON_MAP
from jaxbd.diagnostics.tree_stability import RARE
from jaxbd.diagnostics.tree_summary import TreeSummary
from jaxbd.errors import InputError
from jaxbd.report.citations import citations
from jaxbd.report.page import render_page
from jaxbd.report.sections import Section
from jaxbd.report.style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PURPLE,
    VERMILION,
    WIDTH,
    NotebookFigure,
    paper_style,
)
from jaxbd.report.tables import as_csv

MOST_PAIRS = 15
_COLOURS = BLUE, VERMILION, GREEN, PURPLE, ORANGE, INK


def plot_splits(summary: TreeSummary) -> Figure:
    """Each chain's split probabilities against each other's, with their intervals.

    Splits on which a pair disagrees are red. With over six chains, each is set beside the next.
    """
    count = len(summary.names)
    if count < 2:
        raise InputError("Splits are plotted for one chain against another. Give two or more.")
    pairs = list(combinations(range(count), 2))
    pairs = pairs if len(pairs) <= MOST_PAIRS else [(at, at + 1) for at in range(count - 1)]
    columns = min(len(pairs), 3)
    rows, side = -(-len(pairs) // columns), WIDTH / max(columns, 1.6)
    with paper_style():
        figure = NotebookFigure(figsize=(side * columns, side * rows), layout="constrained")
        for place, pair in enumerate(pairs, 1):
            _draw_pair(figure.add_subplot(rows, columns, place), summary, list(pair))
    return figure


def _draw_pair(axes: Axes, summary: TreeSummary, pair: list[int]) -> None:
    shares, ends = summary.probabilities[pair], summary.intervals[pair]
    apart = summary.apart(*pair)
    for chosen, colour in ((~apart & (shares.mean(0) > RARE), BLUE), (apart, VERMILION)):
        (x, y), (across, up) = shares[:, chosen], ends[:, chosen]
        axes.hlines(y, *across.T, color=colour, linewidth=0.5, alpha=0.35)
        axes.vlines(x, *up.T, color=colour, linewidth=0.5, alpha=0.35)
        axes.plot(x, y, ".", color=colour, markersize=3.5)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.6)
    limits = -0.03, 1.03
    axes.set(xlim=limits, ylim=limits, aspect=1)
    axes.set(xlabel=f"Chain {pair[0] + 1}", ylabel=f"Chain {pair[1] + 1}")


def _map_figure(summary: TreeSummary) -> Figure:
    with paper_style():
        figure = NotebookFigure(figsize=(WIDTH, 0.6 * WIDTH), layout="constrained")
        axes = figure.subplots()
        for at, points in enumerate(summary.tree_map()):
            style: Any = {"color": _COLOURS[at % len(_COLOURS)], "markersize": 4, "alpha": 0.6}
            axes.plot(*points.T, ".", label=f"Chain {at + 1}", **style)
        axes.set(xlabel="First axis, in Robinson-Foulds distance", ylabel="Second axis")
        axes.set_aspect(1, adjustable="datalim")
        figure.legend(loc="outside right upper")
    return figure


def _stability_figure(summary: TreeSummary) -> Figure:
    labels = "ASDSF", "Distance in topology probabilities", "Splits changed in the consensus"
    with paper_style():
        figure = NotebookFigure(figsize=(WIDTH, 0.38 * WIDTH), layout="constrained")
        panels = figure.subplots(1, 3)
        for at, (trees, *curves) in enumerate(summary.stability()):
            colour = _COLOURS[at % len(_COLOURS)]
            for axes, (low, median, high) in zip(panels, (c.T for c in curves), strict=True):
                axes.fill_between(trees, low, high, color=colour, alpha=0.15, linewidth=0)
                axes.plot(trees, median, color=colour)
        for axes, label in zip(panels, labels, strict=True):
            axes.set(xlabel="Trees", ylabel=label, ylim=(0, None))
    return figure


def ess_rows(summary: TreeSummary, values: Mapping[str, np.ndarray]) -> list[list[str]]:
    """A header, and a row for each chain."""
    rows = [["chain", "file", "trees", "topologies", *values]]
    for at, name in enumerate(summary.names):
        counts = summary.num_trees[at], summary.num_topologies[at]
        rows.append(
            [str(at + 1), name, *map(str, counts), *(f"{v[at]:.1f}" for v in values.values())]
        )
    return rows


def splits_table(summary: TreeSummary, least: float) -> str:
    """The splits that some chain gives at least this probability."""
    numbers, ends = range(1, len(summary.names) + 1), ("", "_low", "_high")
    header = ["taxa", "size", *(f"probability{end}" for end in ends)]
    header += [f"chain{number}{end}" for number in numbers for end in ends]
    pairs = list(combinations(range(len(numbers)), 2))
    header += [f"chain{a + 1}_minus_{b + 1}{end}" for a, b in pairs for end in ends[1:]]
    kept = np.flatnonzero(summary.probabilities.max(0) >= least)
    columns = [summary.pooled[kept], summary.pooled_intervals[kept]]
    for shares, intervals in zip(summary.probabilities, summary.intervals, strict=True):
        columns += [shares[kept], intervals[kept]]
    columns += [summary.difference(*pair)[kept] for pair in pairs]
    disputed = {each.split for each in summary.disagreements}
    # The braces keep a spreadsheet from running a name that starts like a formula.
    rows = (
        ["{" + ", ".join(taxa) + "}", len(taxa), *values, int(at in disputed)]
        for at, values in zip(kept.tolist(), np.column_stack(columns).tolist(), strict=True)
        for taxa in [summary.split(at)]
    )
    return as_csv([[*header, "chains_disagree"], *rows])


def chains_report(summary: TreeSummary, table: list[list[str]], notes: Sequence[str]) -> str:
    kind = "clades of rooted" if summary.rooted else "splits of unrooted"
    method = (
        f"Distances are Robinson-Foulds distances between the {kind} trees on {len(summary.taxa)} "
        f"taxa. Intervals are {summary.level:.0%} Jeffreys intervals with the {summary.method} ESS "
        "as the sample size."
    )
    sections = [
        Section("Findings", [*summary.verdict(), *notes]),
        Section("Effective sample sizes", [method], table=table),
    ]
    if len(summary.names) > 1:
        caption = f"Splits above {RARE:.0%}. Red: the two chains differ by more than chance."
        sections.append(
            Section("Chain against chain", figure=plot_splits(summary), caption=caption)
        )
    on_map = f"Up to {MOST_ON_MAP:,} evenly spaced trees. Chains that have mixed overlap."
    curves = (
        "How far a resampled chain lies from the real one as it grows: median and 90% range, in "
        "the colours of the map. The consensus often settles last."
    )
    sections += [
        Section("Tree space", figure=_map_figure(summary), caption=on_map),
        Section("Stability", figure=_stability_figure(summary), caption=curves),
        citations("tree ESS"),
    ]
    return render_page("How far these trees can be trusted", sections)
