"""The report and the logs of a fit whose tree was inferred."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxbd.diagnostics.summary_trees import AGE_INTERVAL, most_credible_splits, summary_clades
from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.diagnostics.tree_ess import DEFAULT
from jaxbd.diagnostics.tree_summary import TreeSummary
from jaxbd.formats.annotated import nest
from jaxbd.formats.tree_chains import read_chains
from jaxbd.formats.write import write_trees
from jaxbd.inference.convergence import scalars
from jaxbd.inference.latent.draws import posterior_trees
from jaxbd.inference.result import from_groups, groups, tree_variables
from jaxbd.report import page
from jaxbd.report.sections import Section
from jaxbd.report.style import BLUE, INK, WIDTH, NotebookFigure, literal, paper_style, render
from jaxbd.report.time_axis import TimeAxis, number
from jaxbd.report.tree_chains import plot_splits
from jaxbd.trees.splits import TreeChains

MOST_LOGGED, MOST_NAMED = 1000, 300
"""Trees of each chain in the logs, and tips that the plot labels."""
_INNER = ("_steps", "_local_scales", "_occurs", "_size")


def build_report(result: Any) -> page.Report:
    parts, attrs = groups(result), posterior_of(result).attrs
    posterior = parts["posterior"]
    logged = posterior.isel(draw=slice(None, None, -(-posterior.sizes["draw"] // MOST_LOGGED)))
    chains = posterior_trees(from_groups({"posterior": logged}))
    trees, read = (
        [tree for chain in chains for tree in chain],
        read_chains(chains, burnin=0, rooted=True),
    )
    summary = TreeSummary(read, DEFAULT, 0.95, 0)
    youngest = float(np.mean([tree.ages.min() for tree in trees]))
    roots = np.quantile(posterior["tree_root_age"], [0.95, 0.5, 0.05])
    time = TimeAxis.of(result, roots[0])
    figure = _tree_figure(read, time, youngest)
    ess = attrs["tree_ess"]
    findings = [
        f"The root is at {time.at(roots[1])} (90% interval {time.between(*roots[::2])}). "
        + (
            f"The tree ESS is {ess:.0f}."
            if ess > 0
            else "One topology has nearly all the probability."
        )
    ]
    caption = (
        "The maximum clade credibility tree, with mean ages and their 95% intervals. Numbers are "
        "clade probabilities below 0.95."
    )
    sections = [
        Section("The tree", findings, figure, caption),
        Section("Sequences", table=[("Part", "Setting"), *json.loads(attrs["sequence_model"])]),
        Section("Estimates", table=_estimates(posterior)),
    ]
    if len(chains) > 1 and ess > 0:
        caption = "Clade probabilities. Red: the two chains differ by more than chance."
        sections.append(
            Section("Chain against chain", figure=plot_splits(summary), caption=caption)
        )
    # The plot of rates shows one tree's lineages: that of median length.
    typical = trees[np.argsort(logged["tree_length"].values.ravel())[len(trees) // 2]]
    shown = from_groups(parts | {"observed_data": xr.Dataset(tree_variables("tree", typical))})
    report = page.build_report(shown, sections)
    files: dict[str, bytes | str] = {
        "posterior.trees": write_trees(trees, format="nexus"),
        "summary.tre": summary.mcc_tree(),
        "trace.log": _trace(logged),
        "tree.pdf": render(figure, "pdf"),
    }
    return page.Report([*report.verdict, *findings], report.files | files)


def _series(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    return {
        label: draws.ravel()
        for name, values in posterior.data_vars.items()
        if "tree_node" not in values.dims and not str(name).endswith(_INNER)
        for label, draws in scalars(str(name), values.values)
    }


def _estimates(posterior: xr.Dataset) -> list[tuple[str, ...]]:
    timed = [dim for dim in posterior.dims if str(dim).endswith("age")]
    rows = [
        (name, *(number(value, 4) for value in np.quantile(draws, [0.5, 0.05, 0.95])))
        for name, draws in _series(posterior.drop_dims(timed)).items()
        if np.ptp(draws)
    ]
    return [("Parameter", "Median", "5%", "95%"), *rows]


def _trace(posterior: xr.Dataset) -> str:
    """The chains end to end, a row for each logged tree."""
    series = _series(posterior)
    rows = [["state", *("_".join(name.split()) for name in series)]]
    for state, values in enumerate(np.column_stack([*series.values()]).tolist()):
        rows.append([str(state), *(f"{value:.8g}" for value in values)])
    return "".join("\t".join(row) + "\n" for row in rows)


def _tree_figure(trees: TreeChains, time: TimeAxis, youngest: float) -> Figure:
    clades = summary_clades(trees, most_credible_splits(trees), 1.0, 0.95)
    parents, count = nest([clade.taxa for clade in clades]), len(trees.taxa)
    x = time.position([clade.annotations["height"] + youngest for clade in clades])  # type: ignore[operator]
    # Each clade takes the next rows of its parent's.
    first, free = np.zeros(len(clades)), np.zeros(len(clades))
    for node in range(1, len(clades)):
        first[node] = free[node] = free[parents[node]]
        free[parents[node]] += len(clades[node].taxa)
    y, sums = first, np.zeros(len(clades))
    for node in range(len(clades) - 1, -1, -1):
        y[node] = sums[node] / 2 if len(clades[node].taxa) > 1 else first[node]
        sums[parents[node]] += y[node] * (node > 0)
    with paper_style():
        figure = NotebookFigure(
            figsize=(WIDTH, 1 + 0.11 * min(count, MOST_NAMED)), layout="constrained"
        )
        axes, above = figure.subplots(), np.array(parents[1:])
        axes.hlines(y[1:], x[above], x[1:], color=INK, linewidth=0.7)
        axes.vlines(x[above], y[above], y[1:], color=INK, linewidth=0.7)
        for clade, at in zip(clades, zip(x, y, strict=True), strict=True):
            notes: Any = clade.annotations
            if AGE_INTERVAL in notes:
                ends = time.position(np.add(notes[AGE_INTERVAL], youngest))
                axes.hlines(at[1], *ends, color=BLUE, linewidth=3, alpha=0.3)
            is_doubted = f"{notes['posterior']:.2f}" if notes.get("posterior", 1) < 0.95 else ""
            label = literal(trees.taxa[clade.taxa[0]]) if len(clade.taxa) == 1 else is_doubted
            if label and count <= MOST_NAMED:
                size = 6 if len(clade.taxa) == 1 else 4.5
                axes.annotate(label, at, (2, 0), textcoords="offset points", va="center", size=size)
        axes.set(xlabel=literal(time.label), yticks=[], ylim=(count, -1))
        axes.xaxis.set_inverted(time.present is None)
        axes.spines["left"].set_visible(False)
    return figure
