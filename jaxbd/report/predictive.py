"""Predictive checks in words, as a table and as plots."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxbd.diagnostics.predictive import FORMAT_VERSION, GROUP
from jaxbd.errors import InputError
from jaxbd.inference.result import groups
from jaxbd.report.panels import draw_bands, log_scale
from jaxbd.report.sections import Section
from jaxbd.report.style import BLUE, INK, VERMILION, WIDTH, NotebookFigure, literal, paper_style
from jaxbd.report.tables import as_csv
from jaxbd.report.time_axis import TimeAxis, number
from jaxbd.trees.statistics import LABELS

TAIL = 0.025
_COLUMNS = 4
_CAPTION = (
    "Top: lineages through time in the observed tree and in its replicates. Below: each statistic "
    "in the replicates, without their far tails, and its observed value as a line."
)


class _Row(NamedTuple):
    statistic: str
    observed: float
    low: float
    median: float
    high: float
    replicates: int
    p_value: float
    p_lower: float
    p_upper: float

    @property
    def is_extreme(self) -> bool:
        return self.p_upper < TAIL or self.p_lower > 1 - TAIL

    @property
    def p_text(self) -> str:
        lower, upper = f"{self.p_lower:.3f}", f"{self.p_upper:.3f}"
        return lower if lower == upper else f"{lower}–{upper}"


def _sites(result: Any) -> dict[str, Any]:
    if (checks := groups(result).get(GROUP)) is None:
        raise InputError(
            "The result has no predictive checks. Use the one that jaxbd.check returns."
        )
    if checks.attrs["format_version"] > FORMAT_VERSION:
        raise InputError("These predictive checks are from a newer jaxbd. Upgrade jaxbd.")
    return {str(name): checks.sel(site=name) for name in checks["site"].values}


def _defined(values: Any) -> np.ndarray:
    return values.values[np.isfinite(values.values)]


def _rows(site: Any) -> list[_Row]:
    """The statistics that have a p-value."""
    rows = []
    for name in site["statistic"].values:
        one = site.sel(statistic=name)
        if np.isfinite(one["p_value"]):
            drawn = _defined(one["simulated"])
            low, median, high = np.quantile(drawn, [TAIL, 0.5, 1 - TAIL]).tolist()
            value, lower, upper = (float(one[p]) for p in ("p_value", "p_lower", "p_upper"))
            seen = float(np.median(_defined(one["observed"])))
            rows.append(_Row(str(name), seen, low, median, high, drawn.size, value, lower, upper))
    return rows


def checks_table(result: Any) -> str:
    header = ["site", "statistic", "observed", "q2.5", "median", "q97.5", *_Row._fields[5:]]
    rows = [[name, *row] for name, site in _sites(result).items() for row in _rows(site)]
    return as_csv([header, *rows])


def findings(result: Any) -> list[str]:
    sites, sentences = _sites(result), []
    for name, site in sites.items():
        rows, replicates = _rows(site), site["too_large"].size
        extreme = [
            f"{LABELS[row.statistic]} ({'low' if row.p_value < 0.5 else 'high'}, p = {row.p_text})"
            for row in rows
            if row.is_extreme
        ]
        lead = f"Site {name}: " * (len(sites) > 1) + f"{len(extreme) or 'None'} of {len(rows)}"
        sentence = (
            f"{lead} statistics {'is' if len(extreme) < 2 else 'are'} outside the central 95% of "
            f"{replicates:,} replicates simulated from the posterior"
        )
        if rows:
            sentences.append(sentence + (f": {'; '.join(extreme)}." if extreme else "."))
        else:
            sentences.append(f"No statistic of {name} could be compared with its replicates.")
        if too_large := int(site["too_large"].sum()):
            sentences.append(
                f"{too_large:,} of {replicates:,} replicates grew past "
                f"{site.attrs['max_nodes']:,} nodes. The plots and quantiles leave them out, and "
                "the range of each p-value allows for any value in them. A larger max_nodes "
                "(--max-nodes) narrows it."
            )
    return sentences


def section(result: Any) -> Section | None:
    """The report's section, if the result has been checked."""
    if GROUP not in groups(result):
        return None
    sites = _sites(result)
    table = [["Statistic", "Observed", "Replicates: median (95%)", "p"]]
    notes = [
        "p is the share of replicates below the observed value, so values near 0 and near 1 both "
        "show a feature that the model does not reproduce. Even under the right model, up to about "
        "one statistic in twenty falls outside. Those that these trees cannot test are left out."
    ]
    for name, site in sites.items():
        table += [
            [
                f"{name}: " * (len(sites) > 1) + LABELS[row.statistic],
                number(row.observed),
                f"{number(row.median)} ({number(row.low)} to {number(row.high)})",
                row.p_text + " *" * row.is_extreme,
            ]
            for row in _rows(site)
        ]
        if np.isfinite(young := float(site["band"][0])):
            ages = site["age"].values
            old = min(float(site["band"][1]), ages[-1])
            when = TimeAxis.of(result, ages[-1]).between(old, young)
            notes.append(f"The fossil band counts samples {when}.")
    if site.sizes["observation"] > 1:
        notes.append(
            "Each pooled tree is compared with its own replicates. The table has the median of "
            "the observed values."
        )
    return Section(
        "Predictive checks", findings(result) + notes, plot_checks(result), _CAPTION, table
    )


def plot_checks(result: Any) -> Figure:
    """The lineages-through-time envelope and each statistic's histogram, from `jaxbd.check`."""
    sites = _sites(result)
    heights = [2.3 + 1.15 * -(-len(_rows(site)) // _COLUMNS) for site in sites.values()]
    with paper_style():
        figure = NotebookFigure(figsize=(WIDTH, sum(heights)), layout="constrained")
        parts = figure.subfigures(len(sites), squeeze=False, height_ratios=heights)[:, 0]
        for part, (name, site) in zip(parts, sites.items(), strict=True):
            _draw_site(part, site, TimeAxis.of(result, float(site["age"][-1])))
            if len(sites) > 1:
                part.suptitle(literal(name))
    return figure


def _draw_site(figure: SubFigure, site: Any, time: TimeAxis) -> None:
    rows = _rows(site)
    lines = -(-len(rows) // _COLUMNS)
    grid = figure.add_gridspec(1 + lines, _COLUMNS, height_ratios=[2.6] + [1] * lines)
    _draw_lineages(figure.add_subplot(grid[0, :]), site, time)
    for at, row in enumerate(rows):
        ax = figure.add_subplot(grid[1 + at // _COLUMNS, at % _COLUMNS])
        _draw_statistic(ax, site.sel(statistic=row.statistic), row)


def _draw_lineages(ax: Axes, site: Any, time: TimeAxis) -> None:
    x, observed = time.position(site["age"].values), site["observed_lineages"].values
    drawn, most = site["simulated_lineages"].values[~site["too_large"].values], observed.max()
    if len(drawn):
        levels = (0.05, 0.25, 0.5, 0.75, 0.95)
        quantiles = np.quantile(drawn, levels, axis=0)
        draw_bands(ax, x, dict(zip(levels, quantiles, strict=True)), BLUE, steps=False)
        most = max(most, quantiles.max())
    width = 1.3 if len(observed) == 1 else 0.6
    ax.plot(x, observed.T, color=INK, linewidth=width, zorder=4)[0].set_label("Observed")
    log_scale(ax, 1, most)
    ax.set(xlim=(x[-1], x[0]), xlabel=literal(time.label), ylabel="Lineages")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)


def _draw_statistic(ax: Axes, one: Any, row: _Row) -> None:
    drawn, seen = _defined(one["simulated"]), _defined(one["observed"])
    low, inner, high = np.quantile(drawn, [0.01, 0.05, 0.99])
    low = inner if low == 0 else low
    low, high = min(low, seen.min()), max(high, seen.max())
    # Sizes can span orders of magnitude, and would otherwise fill one bar.
    is_wide = low > 0 and high > 30 * low and high > 6 * np.median(drawn)
    if is_wide:
        bins = np.geomspace(low, high, 26)
    elif np.all(drawn % 1 == 0):
        step = max(1, np.ceil((high - low) / 25))
        bins = np.arange(low // 1 - 0.5, high + step, step)
    else:
        bins = np.histogram_bin_edges(drawn, 25, (low, high))
    ax.stairs(np.histogram(drawn, bins)[0], bins, fill=True, color=BLUE, alpha=0.45)
    colour = VERMILION if row.is_extreme else INK
    ax.vlines(seen, 0, 1, transform=ax.get_xaxis_transform(), color=colour, linewidth=1.3)
    if is_wide:
        ax.set_xscale("log")
        ax.minorticks_off()
        ax.locator_params(axis="x", numticks=4)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3, integer=bool(np.all(drawn % 1 == 0))))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 4)))
    ax.set_title(f"{LABELS[row.statistic]}\np = {row.p_text}", fontsize=7.5, color=colour)
    ax.tick_params(labelsize=7)
    ax.yaxis.set_visible(False)
    ax.spines["left"].set_visible(False)
