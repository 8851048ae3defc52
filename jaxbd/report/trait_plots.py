"""Rates by state, and a tree painted with its ancestors' states."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxbd.report import style
from jaxbd.report.style import INK, WIDTH, NotebookFigure, literal, paper_style

TITLES = {
    "birth": "Birth",
    "death": "Death",
    "birth_minus_death": "Birth − death",
    "transition": "Change of state",
}
_MOST_NAMED, _MOST_AS_VECTORS = 100, 1000


def _colours(count: int) -> np.ndarray:
    palette = [style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.VERMILION]
    return to_rgba_array(palette[:count] if count <= 5 else colormaps["Paired"](range(count)))


def rates_by_state(result: Any) -> Figure:
    rates, labels = result["rates"], list(result["ancestral_states"]["state"].values)
    unit = result["posterior"].attrs.get("time_unit", "unit of time")
    colours = dict(zip(labels, _colours(len(labels)), strict=True))
    rows = {name: np.flatnonzero(rates["rate"].values == name) for name in TITLES}
    heights = [0.8 + 0.25 * len(rows[name]) for name in ("birth", "transition")]
    with paper_style():
        figure = NotebookFigure((WIDTH, heights[0] + max(heights) + 0.5), layout="constrained")
        axes = figure.subplots(2, 2, height_ratios=[heights[0], max(heights)]).ravel()
        for ax, (name, title) in zip(axes, TITLES.items(), strict=True):
            ax.set_title(title, loc="left")
            _intervals(ax, {key: rates[key].values[rows[name]] for key in rates.data_vars}, colours)
        figure.supxlabel(literal(f"Rate per lineage and {unit}"), fontsize=9)
    return figure


def _intervals(ax: Axes, rows: dict[Any, np.ndarray], colours: dict[str, Any]) -> None:
    numbers = np.concatenate([rows[name] for name in ("estimate", "low", "high")])
    known = np.append(numbers[np.isfinite(numbers)], 0)
    margin = 0.05 * (np.ptp(known) or 1)
    ax.set(xlim=(known.min() - margin, known.max() + margin), ylim=(len(rows["rate"]) - 0.4, -0.6))
    for at, state in enumerate(rows["state"]):
        colour = colours.get(state, INK)
        # An interval without an end runs off the panel.
        ax.plot([rows["low"][at], min(rows["high"][at], ax.get_xlim()[1])], [at, at], color=colour)
        ax.plot(rows["estimate"][at], at, "o", color=colour, markersize=5)
    pairs = zip(rows["state"], rows["hidden_class"], strict=True)
    names = [literal(f"{state}, class {hidden}" if hidden else state) for state, hidden in pairs]
    ax.set_yticks(range(len(names)), names)
    ax.axvline(0, color="#cccccc", linewidth=0.6, zorder=0)
    ax.locator_params("x", nbins=5)


def painted_tree(result: Any) -> Figure:
    """Each half of a branch blends the states' colours by their probability at its own end."""
    found = result["ancestral_states"]
    ages, parents, labels = (found[name].values for name in ("age", "parent", "state"))
    palette = _colours(len(labels))
    colours = (found["probability"].values @ palette).clip(0, 1)
    heights, is_tip, below = _layout(parents)
    tips, own, above = int(is_tip.sum()), np.arange(1, len(ages)), parents[1:]
    middle = (ages[own] + ages[above]) / 2
    corners = [(ages[above], heights[above]), (ages[above], heights[own]), (middle, heights[own])]
    older, younger = np.transpose(corners, (2, 0, 1)), [corners[-1], (ages[own], heights[own])]
    lines = LineCollection(
        [*older, *np.transpose(younger, (2, 0, 1))],
        colors=np.vstack([colours[above], colours[own]]),
        linewidths=np.tile(np.clip(300 * below[own] ** 0.5 / tips, 0.3, 1.5), 2),
        rasterized=tips > _MOST_AS_VECTORS,
    )
    with paper_style():
        figure = NotebookFigure(
            (WIDTH, float(np.clip(1 + 0.1 * tips, 3, 9))), dpi=300, layout="constrained"
        )
        ax = figure.subplots()
        ax.add_collection(lines)
        unit = result["posterior"].attrs.get("time_unit")
        ax.set(xlim=(1.02 * ages[0], 0), ylim=(1.01 * tips, -1 - 0.01 * tips), yticks=[])
        ax.set_xlabel(literal(f"Age ({unit})" if unit else "Age"))
        ax.spines["left"].set_visible(False)
        if tips <= _MOST_NAMED:
            names = list(map(literal, found["name"].values[is_tip]))
            ax.set_yticks(heights[is_tip], names, fontsize=6)
            ax.tick_params("y", length=0, labelleft=False, labelright=True)
        keys = [Line2D([], [], color=colour, linewidth=3) for colour in palette]
        figure.legend(keys, map(literal, labels), loc="outside upper left", ncols=6)
    return figure


def _layout(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's height amid its children, whether it is a tip, and the tips below it."""
    count, parent_of = len(parents), parents.tolist()
    children = np.bincount(parents[1:], minlength=count)
    tips = (children == 0).astype(int)
    for node in range(count - 1, 0, -1):
        tips[parent_of[node]] += tips[node]
    next_free = np.zeros(count)
    for node in range(1, count):
        next_free[node] = next_free[parent_of[node]]
        next_free[parent_of[node]] += tips[node]
    heights = np.where(children == 0, next_free, 0)
    for node in range(count - 1, 0, -1):
        heights[parent_of[node]] += heights[node] / children[parent_of[node]]
    return heights, children == 0, tips
