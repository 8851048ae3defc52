"""The plot and the tables of a calibration."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxbd.diagnostics.calibration import Calibration
from jaxbd.report.style import BLUE, INK, VERMILION, WIDTH, NotebookFigure, literal, paper_style
from jaxbd.report.tables import as_csv

_COLUMNS = 3


def plot_calibration(calibration: Calibration) -> Figure:
    """The ranks' ECDF minus the uniform one: a panel for each site, a line for each element.

    A right sampler keeps every line of every panel inside the grey band in 99% of runs or more.
    A hump means bias. A wave that starts upwards means too narrow a posterior, and one that
    starts downwards too wide a one.
    """
    test, level = calibration._test, calibration._level
    sites: dict[str, list[str]] = {}
    for name in calibration.ranks:
        sites.setdefault(name.partition("[")[0], []).append(name)
    rows = math.ceil(len(sites) / _COLUMNS)
    with paper_style():
        figure = NotebookFigure((WIDTH, 0.5 + 1.6 * rows), layout="constrained")
        panels = figure.subplots(rows, _COLUMNS, sharey=True, squeeze=False).ravel()
        for panel, (site, names) in zip(panels, sites.items(), strict=False):
            panel.fill_between(test.expected, *test.band(level), color=INK, alpha=0.12, linewidth=0)
            for name in names:
                color = BLUE if calibration.p_values[name] > level else VERMILION
                difference = test.difference(calibration.ranks[name])
                panel.plot(test.expected, difference, color=color, lw=1, alpha=len(names) ** -0.3)
            panel.set(title=literal(site), xlim=(0, 1))
            panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        for panel in panels[len(sites) :]:
            panel.remove()
        figure.supxlabel("Rank of the true value among the posterior draws", fontsize=9)
        figure.supylabel("ECDF − uniform", fontsize=9)
    return figure


def ranks_table(calibration: Calibration) -> str:
    """One row for each replicate."""
    columns = calibration.converged.astype(int), *calibration.ranks.values()
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return as_csv([["converged", *calibration.ranks], *rows])


def summary_table(calibration: Calibration) -> str:
    """One row for each quantity."""
    columns = calibration.p_values, calibration.coverage(0.5), calibration.coverage(0.9)
    rows = [[name, *(column[name] for column in columns)] for name in calibration.ranks]
    return as_csv([["quantity", "p_value", "coverage_50", "coverage_90"], *rows])
