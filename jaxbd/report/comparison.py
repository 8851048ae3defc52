"""A comparison of models in words, tables and an HTML report."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbd.diagnostics.compare import CRITERIA, Comparison, Fit
from jaxbd.diagnostics.histories import EPOCHS, Histories
from jaxbd.report.citations import citations
from jaxbd.report.comparison_plot import plot_comparison
from jaxbd.report.page import Report, render_page
from jaxbd.report.pulled import LIMIT
from jaxbd.report.sections import Section
from jaxbd.report.style import render
from jaxbd.report.tables import as_csv
from jaxbd.report.time_axis import number

_READING = (
    "k is the number of parameters and ln L the greatest log likelihood of the oriented tree. A "
    "model within 2 of the lowest AIC is about as well supported. The evidence is the likelihood "
    "averaged over the priors below, with its Monte Carlo standard error, and Δ is the log Bayes "
    "factor of the best model against this one; a vaguer prior lowers it. Paradis's (2011) metric "
    "is the mean squared distance between the observed and the expected distribution of branching "
    "times: lower is closer, and nothing is charged for parameters."
)
_CAPTION = (
    "Rates at each model's maximum likelihood (for a field, its posterior mean), and the lineages "
    "that it expects given the root's age and the number of tips. A band is the central 90% of a "
    "rough sample from the first model's posterior."
)


def findings(comparison: Comparison, caution: str = "") -> list[str]:
    sentences = [sentence for each in CRITERIA if (sentence := _leader(comparison, each))]
    sentences += [caution] * bool(caution)
    name, fit = next(iter(comparison.fits.items()))
    if fit.maximum:
        estimates = "; ".join(
            f"{row[0]} = {_estimate_in_words(*row[1:])}" for row in _estimates(fit)
        )
        level = fit.maximum.level
        with_intervals = f", with {100 * level:g}% profile intervals" if level else ""
        sentences.append(f"Estimates of {name}{with_intervals}: {estimates}.")
    doubts = [f"{name}: {text}" for name, fit in comparison.fits.items() for text in fit.warnings]
    return [*sentences, *doubts, LIMIT]


def _leader(comparison: Comparison, criterion: str) -> str | None:
    """The best model, those that tie with it, and the next."""
    shortfalls = comparison.shortfalls(criterion)
    if len(shortfalls) < 2:
        return None
    best, *others = shortfalls

    def ties(name: str) -> bool:
        first, other = comparison.fits[best], comparison.fits[name]
        if criterion == "evidence" and first.evidence and other.evidence:
            return shortfalls[name] < 2 * math.hypot(first.evidence.error, other.evidence.error)
        return shortfalls[name] < (0.01 if criterion == "aic" else 0.01 * (first.paradis or 0))

    tied, behind = [name for name in others if ties(name)], [n for n in others if not ties(n)]
    measure = {"aic": "AIC", "evidence": "evidence", "paradis": "Paradis's metric"}[criterion]
    sentence = f"By {measure}, {best} is best"
    if tied:
        within = " within the Monte Carlo error" * (criterion == "evidence")
        sentence += f", tied{within} with {', '.join(tied)}"
    if behind:
        gap, least = shortfalls[behind[0]], comparison.fits[best].paradis
        distance = {
            "aic": f"ΔAIC {gap:.2f}",
            "evidence": f"2 ln BF {2 * gap:.1f}",
            "paradis": f"{number(1 + gap / least if least else math.inf)} times as far off",
        }[criterion]
        sentence += f"; next is {behind[0]} ({distance})"
        if gap < {"aic": 1.995, "evidence": 1, "paradis": 0}[criterion]:
            sentence += ", which is too close to choose by"
    return sentence + "."


def _estimates(fit: Fit) -> Iterator[tuple[str, float, float, float, float, bool]]:
    """Each scalar's name, estimate, standard error, interval, and whether it is on a boundary."""
    if (top := fit.maximum) is None:
        return
    for name, value in top.estimates.items():
        if not np.ndim(value):
            low, high = top.intervals.get(name, (math.nan, math.nan))
            on_boundary = bool(top.on_boundary.get(name, False))
            yield name, float(value), float(top.standard_errors[name]), low, high, on_boundary


def _estimate_in_words(
    value: float, error: float, low: float, high: float, on_boundary: bool
) -> str:
    remarks = ["on its boundary"] * on_boundary + ["not determined"] * (error == math.inf)
    if not (math.isnan(low) and math.isnan(high)):
        remarks.append(f"{number(low)} to {number(high)}")
    elif math.isfinite(error):
        remarks.append(f"standard error {number(error)}")
    return number(value) + (f" ({', '.join(remarks)})" if remarks else "")


def ranking_table(comparison: Comparison) -> str:
    shortfalls = {criterion: comparison.shortfalls(criterion) for criterion in CRITERIA}
    header = ["model", "parameters", "log_likelihood", "aic", "aicc", "delta_aic", "log_evidence"]
    header += ["evidence_error", "delta_log_evidence", "paradis", "relative_paradis"]
    rows: list[list[Any]] = [[*header, *(f"rank_{each}" for each in CRITERIA), "warnings"]]
    worst = max((fit.paradis or 0 for fit in comparison.fits.values()), default=0)
    for name, fit in comparison.fits.items():
        row: list[Any] = [name, *[None] * (len(header) - 1)]
        if top := fit.maximum:
            row[1:6] = (
                top.num_parameters,
                top.log_likelihood,
                top.aic,
                top.aicc,
                shortfalls["aic"][name],
            )
        if fit.evidence:
            row[6:9] = fit.evidence.log_evidence, fit.evidence.error, shortfalls["evidence"][name]
        if fit.paradis:
            row[9:] = fit.paradis, fit.paradis / worst
        ranks = [
            list(each).index(name) + 1 if name in each else None for each in shortfalls.values()
        ]
        rows.append([*row, *ranks, " ".join(fit.warnings)])
    return as_csv(rows)


def estimates_table(comparison: Comparison) -> str:
    header = ["model", "parameter", "estimate", "standard_error", "lower", "upper", "on_boundary"]
    rows = [[name, *row] for name, fit in comparison.fits.items() for row in _estimates(fit)]
    return as_csv([header, *rows])


def rates_table(comparison: Comparison) -> str:
    """One row for each model and epoch, the youngest epoch first."""
    edges = np.linspace(0, comparison.tree.root_age, EPOCHS + 1)
    rows: list[list[Any]] = [["model", "age_young", "age_old", *Histories._fields[:-1]]]
    for name, fit in comparison.fits.items():
        if fit.best:
            rows += [
                [name, *row] for row in np.column_stack([edges[:-1], edges[1:], *fit.best[:-1]])
            ]
    return as_csv(rows)


def _further_methods(names: Collection[str]) -> list[str]:
    fields = any(name.startswith("skyline") for name in names)
    return ["fields"] * fields + ["diversity dependence"] * ("diversity" in names)


def build_comparison_report(
    comparison: Comparison,
    *,
    title: str,
    descriptions: Mapping[str, str],
    caution: str,
    methods: Sequence[str],
    time_unit: str,
) -> Report:
    verdict, fits = findings(comparison, caution), comparison.fits
    files: dict[str, bytes | str] = {
        "comparison.csv": ranking_table(comparison),
        "estimates.csv": estimates_table(comparison),
        "model_rates.csv": rates_table(comparison),
    }
    sections = [
        Section("Findings", verdict),
        Section("Ranking", [_READING], table=comparison.table()),
    ]
    if any(fit.best for fit in fits.values()):
        figure = plot_comparison(comparison, time_unit=time_unit)
        files["comparison.pdf"] = render(figure, "pdf")
        sections.append(Section("Rates and fit", figure=figure, caption=_CAPTION))
    parameters = [["model", "parameter", "estimate", "prior"]]
    for name, fit in fits.items():
        words = {row[0]: _estimate_in_words(*row[1:]) for row in _estimates(fit)}
        parameters += [
            [name, each, words.get(each, "-"), fit.priors.get(each, "-")]
            for each in fit.priors | words
        ]
    models = [["model", "rates"], *([name, descriptions[name]] for name in fits)]
    sections += [
        Section("Models", ["t is the time since the start of the process."], table=models),
        Section("Estimates and priors", table=parameters),
        Section("How this was made", methods),
        citations("smooth rates", "pulled rates", *_further_methods(fits)),
    ]
    doubtful = ", ".join(name for name, fit in fits.items() if fit.warnings)
    warning = f"These fits have warnings, listed in the findings: {doubtful}." if doubtful else None
    files["comparison.html"] = render_page(title, sections, warning=warning)
    return Report(verdict, files)
