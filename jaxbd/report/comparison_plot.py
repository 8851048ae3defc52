"""The rates of compared models, and their fit to the tree."""

from __future__ import annotations

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbd.diagnostics import histories
from jaxbd.diagnostics.compare import Comparison
from jaxbd.errors import InputError
from jaxbd.report import style
from jaxbd.report.panels import Panel, log_scale, stack_panels
from jaxbd.report.time_axis import TimeAxis

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE)
_DASHES = ("-", (0, (5, 2)), (0, (1.5, 1.5)), (0, (5, 1.5, 1, 1.5)))
_RATES = {"birth": "Speciation", "death": "Extinction", "pulled_speciation": "Pulled speciation"}
_LEGEND_COLUMNS, _LEGEND_ROW = 4, 0.19


def plot_comparison(comparison: Comparison, *, time_unit: str = "") -> Figure:
    """Each model's rates at its best fit, and the lineages that it expects beside the tree's.

    The band is the central 90% of the first model's posterior. `time_unit="Ma"` adds the
    geological periods.
    """
    if not isinstance(comparison, Comparison):
        raise InputError(f"Expected the result of jaxbd.compare, not {type(comparison).__name__}.")
    tree, fits = comparison.tree, {n: fit for n, fit in comparison.fits.items() if fit.best}
    if not fits:
        raise InputError("None of these models has rates that are functions of age, to be drawn.")
    looks: dict[str, dict[str, Any]] = {
        name: {"color": colour, "linestyle": dashes, "linewidth": 1.3 if rank else 2.2}
        for rank, (name, colour, dashes) in enumerate(zip(fits, cycle(_COLOURS), cycle(_DASHES)))
    }
    ages = (np.arange(histories.EPOCHS) + 0.5) / histories.EPOCHS * tree.root_age

    def draw_rate(rate: str, ax: Axes) -> None:
        curves = {name: getattr(fit.best, rate) for name, fit in fits.items()}
        for name, curve in curves.items():
            ax.plot(ages, curve, label=style.literal(name), **looks[name])
        # One model's estimate on a boundary must not flatten all the others.
        tops = np.nan_to_num([np.max(curve) for curve in curves.values()])
        top = tops[tops <= 10 * np.max(next(iter(fits.values())).best.birth)].max(initial=0)  # type: ignore[union-attr]
        if (posterior := next(iter(fits.values())).posterior) is not None:
            low, high = np.quantile(getattr(posterior, rate), [0.05, 0.95], axis=0)
            ax.fill_between(ages, low, high, color=_COLOURS[0], alpha=0.15, linewidth=0)
            top = max(top, high.max())
        top = top if 1e-6 < top * tree.root_age < np.inf else 1 / tree.root_age
        ax.set_ylim(-0.04 * top, 1.08 * top)

    def draw_lineages(ax: Axes) -> None:
        branchings, tips = histories.branchings_after_the_root(tree), int(tree.num_tips)
        for name, fit in fits.items():
            if fit.best and fit.paradis is not None:
                ax.plot(histories.ages(tree), tips - (tips - 2) * fit.best.younger, **looks[name])
        counts = np.append(np.arange(tips, 1, -1), 2)
        edges = np.concatenate([[0], branchings, [tree.root_age]])
        observed = ax.step(edges, counts, where="post", color=style.INK, linewidth=1)
        ax.legend(observed, ["In the tree"], loc="lower right")
        log_scale(ax, 2, tips)

    panels = [Panel(label, 1.35, partial(draw_rate, rate)) for rate, label in _RATES.items()]
    figure = stack_panels(
        [*panels, Panel("Lineages", 1.7, draw_lineages)], TimeAxis(float(tree.root_age), time_unit)
    )
    _add_room_on_top(figure, _LEGEND_ROW * ((len(fits) - 1) // _LEGEND_COLUMNS))
    return figure


def _add_room_on_top(figure: Figure, inches: float) -> None:
    height = figure.get_figheight()
    figure.set_figheight(height + inches)
    for ax in figure.axes:
        box, shrink = ax.get_position(), height / (height + inches)
        ax.set_position((box.x0, box.y0 * shrink, box.width, box.height * shrink))
