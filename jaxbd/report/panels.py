"""Plots stacked on one time axis that runs towards the present."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from jaxbd.report.geology import draw_periods
from jaxbd.report.style import WIDTH, NotebookFigure, literal, paper_style
from jaxbd.report.time_axis import TimeAxis, number

# Inches. Fixed margins cost nothing, where a layout engine would draw the figure twice.
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP, _STRIP = 0.95, 0.2, 0.28, 0.5, 0.16, 0.2


class Panel(NamedTuple):
    label: str
    height: float
    draw: Callable[[Axes], None]


def stack_panels(
    panels: Sequence[Panel], time: TimeAxis, *, youngest: float = 0, figure: Figure | None = None
) -> Figure:
    heights = [panel.height for panel in panels] + [_STRIP] * time.is_geological
    total = sum(heights) + _GAP * (len(panels) - 1) + _TOP + _BOTTOM
    with paper_style():
        figure = NotebookFigure() if figure is None else figure
        figure.set_size_inches(WIDTH, total)
        axes: list[Axes] = []
        top = total - _TOP
        for row, height in enumerate(heights):
            top -= height + (_GAP if 0 < row < len(panels) else 0)
            box = (_LEFT / WIDTH, top / total, 1 - (_LEFT + _RIGHT) / WIDTH, height / total)
            axes.append(figure.add_axes(box, sharex=axes[0] if axes else None))
            axes[-1].tick_params(labelbottom=row == len(heights) - 1)
        for panel, ax in zip(panels, axes, strict=False):
            panel.draw(ax)
            ax.set_ylabel(literal(panel.label))
            ax.yaxis.set_label_coords(-0.088, 0.5)
        if time.is_geological:
            draw_periods(axes[-1], axes[:-1], youngest, time.span)
            axes[-2].tick_params(bottom=False)
        axes[-1].set_xlim(*time.position([time.span, youngest]))
        axes[-1].set_xlabel(literal(time.label))
        axes[-1].ticklabel_format(axis="x", useOffset=False)
        if months := time.month_ticks(youngest):
            axes[-1].set_xticks(list(months), list(months.values()))
        if axes[0].get_legend_handles_labels()[0]:
            axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
    return figure


def draw_bands(
    ax: Axes, x: np.ndarray, quantiles: dict[float, np.ndarray], colour: str, *, steps: bool = True
) -> None:
    """The median, in bands of 50% and 90%. With `steps`, `x` holds the epochs' edges."""

    def y(level: float) -> np.ndarray:
        return np.repeat(quantiles[level], 2) if steps else quantiles[level]

    x = np.repeat(x, 2)[1:-1] if steps else x
    ax.plot(x, y(0.5), color=colour, linewidth=1.5, label="Median", zorder=3)
    band: dict[str, Any] = {"color": colour, "linewidth": 0}
    ax.fill_between(x, y(0.25), y(0.75), alpha=0.35, label="50% interval", **band)
    ax.fill_between(x, y(0.05), y(0.95), alpha=0.17, label="90% interval", **band)


def log_scale(ax: Axes, least: float, most: float) -> None:
    ax.set_yscale("log")
    ax.set_ylim(least / 1.25, 1.25 * max(most, 2 * least))
    ax.yaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if most < 200 * least else (1,), numticks=8)
    )
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    ax.yaxis.set_minor_locator(NullLocator())
