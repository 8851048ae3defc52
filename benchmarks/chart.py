"""The table and the plot of the sampler benchmark."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.measure import Run, disagreement

MOST_Z, COMPARABLE_RHAT = 4.0, 1.1
"""Posteriors are compared where the baseline's chains at least overlap."""


def write_chart(cells: dict[str, dict], folder: Path) -> bool:
    """Write sampler.md and sampler.svg, and say whether all posteriors agree."""
    runs = {
        name: {who: Run(**cell) for who, cell in row.items() if isinstance(cell, dict)}
        for name, row in cells.items()
    }
    z = {
        (name, who): disagreement(row["jaxbd"], run)
        for name, row in runs.items()
        for who, run in row.items()
        if who != "jaxbd" and run.rhat < COMPARABLE_RHAT
    }
    table = "\n".join(_table(cells, runs, z)) + "\n"
    print(table)
    (folder / "sampler.md").write_text(table)
    _plot(runs).savefig(folder / "sampler.svg", metadata={"Date": None})
    return max(z.values(), default=0) < MOST_Z


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _table(cells: dict[str, dict], runs: dict[str, dict], z: dict[tuple, float]) -> list[str]:
    lines = [
        "| Case | Sampler | ESS/s | R-hat | CPU s | Compiling, s | jaxbd is faster by | z |",
        "|---" * 8 + "|",
    ]
    ratios: dict[str, list[float]] = {}
    for name, row in cells.items():
        for who in row:
            start = f"| {name if who == 'jaxbd' else ''} | {who} |"
            if (run := runs[name].get(who)) is None:
                lines.append(f"{start} not run: {row[who]} |{' |' * 5}")
                continue
            ratio, bound = runs[name]["jaxbd"].speed / run.speed, not run.converged
            ratios.setdefault(who, []).append(ratio)
            values = [
                "≤ " * bound + _rounded(run.speed),
                f"{run.rhat:.3f}",
                _rounded(run.seconds),
                _rounded(run.setup),
                "" if who == "jaxbd" else "≥ " * bound + _rounded(ratio),
                f"{z[name, who]:.1f}" if (name, who) in z else "",
            ]
            lines.append(f"{start} {' | '.join(values)} |")
    del ratios["jaxbd"]
    means = (f"{who} {_rounded(np.exp(np.log(each).mean()))}" for who, each in ratios.items())
    return [*lines, "", f"Geometric means of the ratios: {', '.join(means)}."]


def _plot(runs: dict[str, dict]) -> Figure:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    samplers = dict.fromkeys(who for row in runs.values() for who in row)
    for number, who in enumerate(samplers):
        style = {"color": f"C{number}", "marker": "oDs^vP"[number], "linestyle": ""}
        axes.plot([], [], label=who, **style)
        for place, row in enumerate(runs.values()):
            if run := row.get(who):
                axes.plot(run.speed, place, fillstyle="full" if run.converged else "none", **style)
    axes.set(xscale="log", xlabel="Smallest bulk ESS per CPU second (open: an upper bound)")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_yticks(range(len(runs)), list(runs))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure
