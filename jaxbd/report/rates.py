"""The plot of rates through time."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbd.diagnostics.bayes_factor import POSITIVE, STRONG, VERY_STRONG
from jaxbd.diagnostics.events import Events, event_series
from jaxbd.diagnostics.pooling import tree_count
from jaxbd.diagnostics.trajectories import Trajectory, posterior_of, trajectories, trajectory
from jaxbd.errors import InputError
from jaxbd.inference.result import observed_trees
from jaxbd.report import style
from jaxbd.report.names import capital, long_name
from jaxbd.report.panels import Panel, draw_bands, log_scale, stack_panels
from jaxbd.report.time_axis import TimeAxis
from jaxbd.trees.lineages import lineages_through_time
from jaxbd.trees.tree import Kind, Tree

_COLOURS = {
    "birth": style.BLUE,
    "reproduction_number": style.BLUE,
    "death": style.VERMILION,
    "uninfectious_rate": style.VERMILION,
    "sampling": style.GREEN,
    "sampling_proportion": style.GREEN,
}
_MOST_CURVES = 30


def plot_rates(result: Any, rates: str | Sequence[str] | None = None) -> Figure:
    """Plot each rate's median and its 50% and 90% intervals, above the lineages through time.

    Args:
        result: What `jaxbd.sample` returned, for any model.
        rates: The variables to show. By default, all that have ages, and any constant `birth`,
            `death` or `sampling`.

    Returns:
        A pyplot figure, whose `axes` run from top to bottom.
    """
    import matplotlib.pyplot as plt

    panels, time, youngest = _layout(result, [rates] if isinstance(rates, str) else rates)
    return stack_panels(panels, time, youngest=youngest, figure=plt.figure())


def rates_figure(result: Any) -> Figure:
    """The same without pyplot, which would look for a display."""
    panels, time, youngest = _layout(result, None)
    return stack_panels(panels, time, youngest=youngest)


def _layout(result: Any, names: Sequence[str] | None) -> tuple[list[Panel], TimeAxis, float]:
    if names is None:
        found = trajectories(result)
        for name, variable in posterior_of(result).data_vars.items():
            if "zeta" in variable.attrs and f"{variable.dims[-1]}_young" not in variable.coords:
                warnings.warn(
                    f"The field {name!r} is left out: its epochs match no grid of the process. "
                    "Give it widths=, or plot it from the posterior yourself.",
                    stacklevel=3,
                )
        # The odds are only the scale on which the proportion is modelled.
        rates = [rate for name, rate in found.items() if name != "sampling_odds"]
    else:
        rates = [trajectory(result, name) for name in names]
    if not rates:
        raise InputError(
            "The result has no rate to plot. Draw one with jaxbd.hsmrf or jaxbd.gmrf, or name a "
            "constant one birth, death or sampling."
        )
    time = TimeAxis.of(result, max(rate.edges[-1] for rate in rates))
    panels = []
    for rate in rates:
        height = 1.9 if rate.draws.shape[1] > 1 or len(rates) == 1 else 0.95
        label = _label(long_name(result, rate.name), height)
        panels.append(Panel(label, height, partial(_draw_rate, rate, time)))
        if rate.name == "reproduction_number":
            panels.append(Panel("P(Re > 1)", 0.8, partial(_draw_growth, rate, time)))
    for events in event_series(result).values():
        label = f"{capital(long_name(result, events.name))}\n(2 ln BF)"
        panels.append(Panel(label, 1.2, partial(_draw_events, events, time)))
    trees = list(observed_trees(result).values()) if "observed_data" in result else []
    youngest = 0.0
    if trees:
        draw = partial(_draw_lineages, trees, tree_count(result) > 1, time)
        panels.append(Panel("Lineages", 1.2, draw))
        youngest = min(float(tree.ages[tree.kinds != Kind.PADDING].min()) for tree in trees)
    # Time long after a clade's last sample would crowd out the clade.
    return panels, time, max(0.0, youngest - 0.25 * (time.span - youngest))


def _label(name: str, height: float) -> str:
    return textwrap.fill(capital(name), int(15 * height), break_long_words=False)


def _draw_rate(rate: Trajectory, time: TimeAxis, ax: Axes) -> None:
    quantiles = rate.quantiles()
    draw_bands(ax, time.position(rate.edges), quantiles, _COLOURS.get(rate.name, style.PURPLE))
    # One epoch with a heavy tail must not flatten all the others.
    top = min(quantiles[0.95].max(), 3 * quantiles[0.75].max())
    if rate.name == "reproduction_number":
        ax.axhline(1, color=style.INK, linewidth=0.8, linestyle="--")
        if top > 6:
            # On a linear axis, the line at 1 would be lost under the peak.
            log_scale(ax, np.clip(quantiles[0.05].min(), 0.05, 0.5), top)
            return
        top = max(top, 1.1)
    if quantiles[0.05].min() >= 0 and 0 < top < np.inf:
        ax.set_ylim(0, 1.06 * top)
    ax.ticklabel_format(axis="y", scilimits=(-3, 5))


def _draw_growth(rate: Trajectory, time: TimeAxis, ax: Axes) -> None:
    above = (rate.draws > 1).mean(axis=0)
    ax.stairs(above, time.position(rate.edges), fill=True, color=style.BLUE, alpha=0.35)
    ax.set(ylim=(0, 1), yticks=[0, 0.5, 1])


def _draw_events(events: Events, time: TimeAxis, ax: Axes) -> None:
    support = [window.support for window in events.each_break()]
    heights = np.array([0 if each.bound == "<" else max(each.two_ln, 0) for each in support])
    x = time.position(events.ages)
    for level in (POSITIVE, STRONG, VERY_STRONG):
        ax.axhline(level, color="0.6", linewidth=0.6, linestyle=":", zorder=1)
    ax.vlines(x, 0, heights, color=style.INK, linewidth=1.2)
    is_bound = np.array([each.bound == ">" for each in support])
    for marker, shown in (("^", is_bound), ("o", ~is_bound & (heights > 0))):
        ax.plot(x[shown], heights[shown], marker, color=style.INK, markersize=4)
    top = max(12, 1.12 * heights.max())
    ax.set(ylim=(0, top), yticks=[POSITIVE, STRONG, VERY_STRONG, *range(20, int(top) + 1, 10)])


def _draw_lineages(trees: list[Tree], pooled: bool, time: TimeAxis, ax: Axes) -> None:
    """One curve for each of a pool's trees; for any other batch, the sum."""
    ages = np.linspace(0, time.span, 1500)
    curves: list[np.ndarray] = []
    for tree in trees:
        parts = tree.unstack()[:_MOST_CURVES] if pooled else [tree]
        curves += [_count_lineages(part, ages) for part in parts]
    for counts in curves:
        shown = np.where(counts > 0, counts, np.nan)
        alpha = max(0.25, 1 / len(curves))
        ax.plot(time.position(ages), shown, color=style.INK, linewidth=1, alpha=alpha)
    log_scale(ax, 1, max(counts.max() for counts in curves))


def _count_lineages(tree: Tree, ages: np.ndarray) -> np.ndarray:
    # In blocks, so that a forest of thousands never needs a table of trees by ages.
    blocks = np.array_split(ages, 1 + int(np.prod(tree.shape)) // 1000)
    counts = [lineages_through_time(tree, block).reshape(-1, block.size) for block in blocks]
    return np.concatenate([block.sum(axis=0) for block in counts])
