"""The periods of the International Chronostratigraphic Chart (v2023/09), as a strip on a plot."""

from matplotlib.axes import Axes

PERIODS = (
    # Abbreviation, start in Ma, and colour.
    ("Q", 2.58, "#F9F97F"),
    ("Ng", 23.03, "#FFE619"),
    ("Pg", 66.0, "#FD9A52"),
    ("K", 145.0, "#7FC64E"),
    ("J", 201.4, "#34B2C9"),
    ("Tr", 251.902, "#812B92"),
    ("P", 298.9, "#F04028"),
    ("C", 358.9, "#67A599"),
    ("D", 419.2, "#CB8C37"),
    ("S", 443.8, "#B3E1B6"),
    ("O", 485.4, "#009270"),
    ("Cm", 538.8, "#7FA056"),
    ("pCm", 4567.0, "#F74370"),
)


def draw_periods(strip: Axes, panels: list[Axes], youngest: float, oldest: float) -> None:
    """Name the periods in `strip`, and mark their bounds in every panel."""
    end = 0.0
    for name, start, colour in PERIODS:
        young, old = max(end, youngest), min(start, oldest)
        end = start
        if old <= young:
            continue
        strip.axvspan(young, old, facecolor=colour, alpha=0.55, linewidth=0)
        if old - young > 0.012 * len(name) * (oldest - youngest) + 0.008 * (oldest - youngest):
            strip.text((young + old) / 2, 0.45, name, ha="center", va="center", fontsize=8)
        for panel in panels if start < oldest else ():
            panel.axvline(start, color="0.85", linewidth=0.6, zorder=0)
    strip.set(ylim=(0, 1), yticks=[])
    strip.spines["left"].set_visible(False)
