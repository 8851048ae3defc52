"""Predicted diversity and fossil counts, as a plot, a table and a part of the report."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxbd.diagnostics.diversity import Diversity
from jaxbd.diagnostics.trajectories import QUANTILES
from jaxbd.report import style
from jaxbd.report.panels import Panel, draw_bands, log_scale, stack_panels
from jaxbd.report.sections import Section
from jaxbd.report.tables import QUANTILE_COLUMNS, as_csv
from jaxbd.report.time_axis import TimeAxis


def _quantiles(histories: np.ndarray) -> dict[float, np.ndarray]:
    return dict(zip(QUANTILES, np.quantile(histories, QUANTILES, axis=0), strict=True))


def diversity_section(result: Any, diversity: Diversity) -> Section:
    title = "Diversity and fossils through time"
    if not len(diversity.species):
        return Section(title, ["No clade simulated from the posterior lived as long as this one."])
    time = TimeAxis.of(result, diversity.ages[-1])

    def draw_species(ax: Axes) -> None:
        species = _quantiles(diversity.species)
        draw_bands(ax, time.position(diversity.ages), species, style.BLUE, steps=False)
        log_scale(ax, 1, species[0.95].max())

    def draw_fossils(ax: Axes) -> None:
        edges, fossils = time.position(diversity.bin_edges), _quantiles(diversity.fossils)
        draw_bands(ax, edges, fossils, style.GREEN)
        middles, observed = (edges[1:] + edges[:-1]) / 2, diversity.observed_fossils
        points = ax.plot(middles, observed, "o", color=style.INK, markersize=4, clip_on=False)
        ax.legend(points, ["In the tree"], loc="upper left")
        ax.set_ylim(0, 1.1 * max(1, 1.5 * observed.max(), fossils[0.75].max()))

    panels = [Panel("Species alive", 2.0, draw_species), Panel("Fossils", 1.8, draw_fossils)]
    caption = (
        f"{len(diversity.species)} clades simulated forward, each from one posterior draw and each "
        "repeated until it lived to the age of the youngest sample. They show what the fitted "
        "rates predict; they are not conditioned on the tree's own lineages."
    )
    if diversity.unfinished:
        caption += f" Another {diversity.unfinished} draws gave no such clade and are left out."
    figure = stack_panels(panels, time, youngest=diversity.ages[0])
    return Section(title, figure=figure, caption=caption)


def diversity_table(diversity: Diversity) -> str:
    rows: list[list[Any]] = [["quantity", "age_young", "age_old", *QUANTILE_COLUMNS, "observed"]]
    if len(diversity.species):
        for age, *values in zip(
            diversity.ages, *_quantiles(diversity.species).values(), strict=True
        ):
            rows.append(["species", age, age, *values, ""])
        edges, fossils = diversity.bin_edges, _quantiles(diversity.fossils).values()
        for row in zip(edges[:-1], edges[1:], *fossils, diversity.observed_fossils, strict=True):
            rows.append(["fossils", *row])
    return as_csv(rows)
