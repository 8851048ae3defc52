"""The findings, plots, tables and page of a diversity-dependent fit."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbd.inference.result import groups, observed_trees
from jaxbd.report import style
from jaxbd.report.citations import citations
from jaxbd.report.page import Report, render_page
from jaxbd.report.panels import Panel, draw_bands, stack_panels
from jaxbd.report.sections import Section
from jaxbd.report.tables import QUANTILE_COLUMNS, as_csv
from jaxbd.report.time_axis import TimeAxis, number
from jaxbd.report.verdict import convergence
from jaxbd.trees.lineages import lineages_through_time

_NAMES = {
    "birth": "The initial speciation rate",
    "death": "The extinction rate",
    "capacity": "The carrying capacity",
    "effect": "The effect of phylogenetic diversity on speciation",
}
_FORMULAS = {
    ("linear", "birth"): "speciation = max(0, birth − (birth − death) N / capacity)",
    ("linear", "death"): "extinction = death + (birth − death) N / capacity",
    ("power", "birth"): "speciation = birth (N + 1)^−x, with x such that it is death at capacity",
    ("power", "death"): "extinction = death (N + 1)^x, with x such that it is birth at capacity",
    ("phylodiversity", "birth"): (
        "speciation = max(0, birth − (birth − death) N / capacity + effect · P / N), with P the "
        "length of the branches that join the living species"
    ),
}
_METHODS = {
    "mcmc": ("posterior medians and central 95% intervals", "95% credible interval"),
    "ml": ("maximum likelihood, with 95% profile intervals", "95% profile interval"),
    "mcem": ("Monte Carlo EM, with 1.96 standard errors each way", "95% interval"),
}


def build_report(result: Any) -> Report:
    parts = groups(result)
    attrs, lines, figure = parts["posterior"].attrs, findings(result), diversity_figure(result)
    estimates, diversity = parts["estimates"], parts["diversity"]
    columns = list(map(str, estimates.data_vars))
    rows = list(
        zip(estimates.parameter.values, *(estimates[c].values for c in columns), strict=True)
    )
    lineages = _lineages(result, diversity.age.values)
    files: dict[str, bytes | str] = {
        "estimates.csv": as_csv([["parameter", *columns], *rows]),
        "diversity.csv": as_csv(
            [
                ["age", "lineages", *QUANTILE_COLUMNS],
                *zip(diversity.age.values, lineages, *diversity.species.values, strict=True),
            ]
        ),
        "diversity.pdf": style.render(figure, "pdf"),
    }
    given = "the tree" if attrs["method"] == "mcmc" else "the tree and the estimates"
    caption = (
        f"The number of species alive, given {given}, with those that left no tip. The capacity is "
        "where speciation and extinction balance, so a clade can stray above it."
    )
    shown = [[name, *map(_cell, columns, values)] for name, *values in rows]
    sections = [
        Section("Findings", lines),
        Section("Diversity against the carrying capacity", figure=figure, caption=caption),
        Section(
            "Estimates",
            [f"By {_METHODS[attrs['method']][0]}."],
            table=[["parameter", *(column.replace("_", " ") for column in columns)], *shown],
        ),
    ]
    if (test := parts.get("bootstrap")) is not None:
        files["bootstrap.csv"] = as_csv([["statistic"], *test.simulated.values[:, None]])
        caption = (
            "Twice the gain in log likelihood over constant rates, for trees simulated with birth "
            f"{number(test.attrs['birth'])} and death {number(test.attrs['death'])}."
        )
        sections.append(Section("The bootstrap test", figure=_test_figure(test), caption=caption))
    sections.append(Section("Model, data and run", json.loads(attrs["notes"]), table=_run(attrs)))
    extras = ["bootstrap test"] * (test is not None) + ["Monte Carlo EM"] * (
        attrs["method"] == "mcem"
    )
    sections.append(citations("diversity dependence", *extras))
    title = f"Diversity dependence: {Path(attrs['input_file']).name}"
    warning = " ".join(json.loads(attrs["warnings"])) or None
    files["report.html"] = render_page(title, sections, warning=warning)
    return Report(lines, files)


def findings(result: Any) -> list[str]:
    parts = groups(result)
    summary, estimates = parts["posterior"], parts["estimates"]
    attrs, process = summary.attrs, json.loads(summary.attrs["process"])
    lines = [f"Warning: {message}" for message in json.loads(attrs["warnings"])]
    for name in map(str, estimates.parameter.values):
        subject = _NAMES[name]
        if process.get("acts_on") == "death":
            subject = {"birth": "The speciation rate", "death": "The initial extinction rate"}.get(
                name, subject
            )
        lines.append(_estimate(subject, estimates.sel(parameter=name), attrs["method"]))
    if attrs["method"] == "mcmc" and attrs["converged"]:
        lines.append(convergence(result))
    if attrs["method"] == "ml":
        lines.append(
            f"The log likelihood is {float(summary.log_likelihood):.4f} and the AIC "
            f"{float(summary.aic):.2f}"
            + (
                f", against {float(summary.constant_aic):.2f} for constant rates."
                if "constant_aic" in summary
                else "."
            )
        )
    if attrs["method"] == "mcem":
        lines += [
            f"The log likelihood is {float(summary.log_likelihood):.3f} ± "
            f"{float(summary.log_likelihood_error):.3f}, from {int(summary.complete_trees):,} "
            f"complete trees with an effective size of {float(summary.effective_draws):,.0f}.",
            "It is not conditioned on the clade's survival, which biases extinction downwards. "
            "Compare it only with fits under --condition none.",
        ]
    if (test := parts.get("bootstrap")) is not None:
        lines.append(_verdict(test))
    elif attrs["method"] != "mcem":
        lines.append(
            "A finite capacity is not by itself evidence of diversity dependence, and AIC favours "
            "it too often. Test it with --bootstrap 199."
        )
    return lines


def _estimate(subject: str, row: xr.Dataset, method: str) -> str:
    def text(value: Any) -> str:
        return "infinity" if value == np.inf else number(float(value))

    notes = ["the limit of its range"] if row.get("on_boundary", 0) else []
    if not (np.isnan(row.lower) or np.isnan(row.upper)):
        notes.append(f"{_METHODS[method][1]} {text(row.lower)} to {text(row.upper)}")
    if np.isfinite(error := float(row.get("monte_carlo_error", np.nan))):
        notes.append(f"Monte Carlo error {number(error, 2)}")
    return f"{subject} is {text(row.estimate)}" + (f" ({'; '.join(notes)})." if notes else ".")


def _verdict(test: xr.Dataset) -> str:
    p, count = test.attrs["p_value"], test.sizes["replicate"]
    bound = ", the least that this many can give" if round(p * (count + 1)) == 1 else ""
    return (
        f"Constant rates are {'' if p <= 0.05 else 'not '}rejected at the 5% level: the "
        f"likelihood-ratio statistic is {test.attrs['statistic']:.2f}, and p = {number(p, 2)} from "
        f"{count:,} simulated trees{bound}. AIC would have preferred diversity dependence for "
        f"{test.attrs['aic_false_alarms']:.0%} of those trees, which have none."
        + " Any other slowdown, such as one in time alone, would also reject them."
        * (p <= 0.05)
    )


def _cell(column: str, value: float) -> str:
    if column == "on_boundary":
        return "yes" if value else "no"
    return "" if np.isnan(value) else number(value, 4)


def _run(attrs: dict[Any, Any]) -> list[tuple[str, str]]:
    process, fixed = json.loads(attrs["process"]), json.loads(attrs["fixed"])
    form = process.pop("dependence", "linear"), process.pop("acts_on", "birth")
    rows = [("Item", "Value"), ("with N species", _FORMULAS[form])]
    rows += [(key, str(value)) for key, value in ({"start": "crown"} | process).items()]
    for name, prior in json.loads(attrs["priors"]).items():
        if name in fixed or attrs["method"] == "mcmc":
            rows.append((name, f"fixed at {prior}" if name in fixed else f"prior {prior}"))
    keys = "command", "input_file", "input_sha256", "seed"
    rows += [(key.replace("_", " "), str(attrs[key])) for key in keys]
    versions = json.loads(attrs["versions"])
    return [*rows, ("versions", ", ".join(f"{name} {each}" for name, each in versions.items()))]


def _lineages(result: Any, ages: np.ndarray) -> np.ndarray:
    # A stem that was given by its length is not part of the stored tree.
    return lineages_through_time(observed_trees(result)["tree"], ages).clip(1)


def diversity_figure(result: Any) -> Figure:
    parts = groups(result)
    diversity, estimates = parts["diversity"], parts["estimates"]
    ages, species = (
        diversity.age.values,
        dict(zip(diversity.level.values, diversity.species.values, strict=True)),
    )
    if "capacity" in estimates.parameter:
        row = estimates.sel(parameter="capacity")
        capacity, low, high = (float(row[column]) for column in ("estimate", "lower", "upper"))
    else:
        capacity = low = high = json.loads(parts["posterior"].attrs["fixed"])["capacity"]
    # The counts are those just before each age, and a branching there adds one at once.
    lineages = _lineages(result, ages)
    gained = np.diff(lineages, append=lineages[-1])
    jumping = {level: np.ravel([n, n + gained], "F") for level, n in species.items()}

    def draw(ax: Axes) -> None:
        # A far capacity would flatten the clade's own history.
        most = species[0.95].max()
        top = 1.08 * max(most, *(k for k in (0, capacity, high) if k < 2.5 * most))
        draw_bands(ax, np.repeat(ages, 2), jumping, style.BLUE, steps=False)
        ax.step(ages, lineages, color=style.INK, linewidth=1, label="In the tree")
        if low < top:
            ax.axhspan(
                low, min(high, top), color=style.VERMILION, alpha=0.12, linewidth=0, zorder=0
            )
        label = f"Capacity {number(capacity)}" if capacity < np.inf else "No finite capacity"
        label += "" if low == high or np.isnan(low) else ", in its 95% interval"
        if capacity < top:
            ax.axhline(capacity, color=style.VERMILION, linestyle="--", linewidth=1)
        else:
            label = label.split(",")[0] + ", above the plot" * (capacity < np.inf)
        height = min(capacity, 0.95 * top)
        place: dict[str, Any] = {
            "xycoords": ("axes fraction", "data"),
            "textcoords": "offset points",
        }
        ax.annotate(label, (0.01, height), (0, 3), color=style.VERMILION, **place)
        ax.set_ylim(0, top)

    return stack_panels([Panel("Species", 3.0, draw)], TimeAxis.of(result, ages[0]))


def _test_figure(test: xr.Dataset) -> Figure:
    with style.paper_style():
        figure = style.NotebookFigure(figsize=(style.WIDTH, 2.4), layout="constrained")
        ax, simulated = figure.subplots(), test.simulated.values
        ax.hist(simulated[np.isfinite(simulated)], 30, color=style.BLUE, label="Constant rates")
        ax.axvline(2, color=style.INK, linestyle=":", label="AIC's threshold")
        ax.axvline(test.attrs["statistic"], color=style.VERMILION, label="This tree")
        ax.set(xlabel="Likelihood-ratio statistic", ylabel="Simulated trees")
        ax.legend(loc="upper center")
    return figure
