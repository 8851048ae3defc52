"""The findings, tables and report of a fit with traits."""

from __future__ import annotations

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxbd.inference.result import from_groups, groups
from jaxbd.report.citations import citations
from jaxbd.report.methods import run_section
from jaxbd.report.page import Report, render_page
from jaxbd.report.sections import Section
from jaxbd.report.style import render
from jaxbd.report.tables import as_csv
from jaxbd.report.time_axis import number
from jaxbd.report.trait_plots import TITLES, painted_tree, rates_by_state
from jaxbd.report.verdict import convergence

CLEAR_GAP = 4
"""A difference in AIC that counts; a smaller one leaves both models in the running."""
_ESTIMATES = {
    "mcmc": "Posterior medians with central 95% intervals",
    "abc": "Approximate posterior medians with central 95% intervals",
    "ml": "Maximum-likelihood estimates with 95% profile intervals",
}
_WHY_COMPARE = (
    "A trait-dependent model beats constant rates on nearly any tree whose rates vary, whatever "
    "made them vary (Rabosky and Goldberg 2015). So it is set against one with as many birth and "
    "death rates, which follow hidden classes and not the trait (Beaulieu and O'Meara 2016). All "
    "are fitted by maximum likelihood. Even a clear lead shows an association, not a cause."
)
_ON_THE_MODEL = (
    "A multitype birth-death process (Maddison et al. 2007), whose likelihood follows Louca and "
    "Pennell (2020). Rates are per lineage and unit of the tree's time."
)
_ON_ABC = "It was fitted by ABC-PMC, with the statistics of He, Chan and Hautphenne."


def build_report(result: Any) -> Report:
    parts = groups(result)
    attrs, found = parts["posterior"].attrs, parts["ancestral_states"]
    findings, figures = verdict(result), [rates_by_state(result), painted_tree(result)]
    nodes = [range(found.sizes["node"]), *(found[n].values for n in ("parent", "age", "name"))]
    written: dict[str, bytes | str] = {
        "rates.csv": _csv(parts["rates"]),
        "rates.pdf": render(figures[0], "pdf"),
        "ancestral_states.csv": as_csv(
            [
                ["node", "parent", "age", "name", *(f"p_{s}" for s in found["state"].values)],
                *zip(*nodes, *found["probability"].values.T, strict=True),
            ]
        ),
        "ancestral_states.pdf": render(figures[1], "pdf"),
    }
    sections = [Section("Findings", findings)]
    if "models" in parts:
        written["models.csv"] = _csv(parts["models"], "model")
        table = _comparison_table(parts["models"])
        sections.append(Section("Does the trait matter?", [_WHY_COMPARE], table=table))
    if parts["unmatched"].sizes["taxon"]:
        written["unmatched.csv"] = _csv(parts["unmatched"])
    how = "at the estimates" if attrs["method"] == "ml" else "averaged over the posterior"
    caption = f"Colours blend by each state's probability at the nodes, {how}."
    model = [_ON_THE_MODEL] + [_ON_ABC] * (attrs["method"] == "abc")
    settings = [("Part", "Setting"), *json.loads(attrs["trait_settings"]).items()]
    sections += [
        Section("Rates by state", figure=figures[0], caption=_ESTIMATES[attrs["method"]] + "."),
        Section("Ancestral states", figure=figures[1], caption=caption),
        Section("Model", model, table=settings),
        _run_section(parts),
        citations(
            "trait dependence",
            "multitype likelihood",
            "hidden states",
            *["ABC"] * (attrs["method"] == "abc"),
        ),
    ]
    title = f"Rates by state: {Path(attrs['input_file']).name}"
    warning = " ".join(json.loads(attrs["doubts"])) or None
    written["report.html"] = render_page(title, sections, warning=warning)
    return Report(findings, written)


def _run_section(parts: dict[str, Any]) -> Section:
    """Only MCMC has chains to speak of."""
    if parts["posterior"].attrs["method"] == "mcmc":
        return run_section(from_groups(parts))
    record = xr.Dataset(coords={"chain": [0], "draw": [0]}, attrs=parts["posterior"].attrs)
    section = run_section({"posterior": record})
    return replace(section, table=[row for row in section.table if row[0] != "chains"])


def verdict(result: Any) -> list[str]:
    parts = groups(result)
    posterior, root = parts["posterior"], parts["ancestral_states"]["probability"][0]
    method, doubts = posterior.attrs["method"], json.loads(posterior.attrs["doubts"])
    lines = [f"Warning: {doubt}" for doubt in doubts]
    if "models" in parts:
        lines += _comparison(parts["models"], "hidden classes" in posterior.attrs["trait_settings"])
    else:
        lines.append(
            "No trait-independent model was fitted, so these differences are not evidence that "
            "the trait matters."
        )
    lines.append(f"{_ESTIMATES[method]}, in the trait-dependent model:")
    lines += [_rate(parts["rates"], name, title) for name, title in TITLES.items()]
    if "birth" in posterior and "hidden_class" not in posterior.dims:
        lines += _contrasts(posterior["birth"] - posterior["death"])
    likeliest = root[int(np.argmax(root.values))]
    lines.append(
        f"The root was most likely in state {likeliest['state'].item()} "
        f"(probability {float(likeliest):.2f})."
    )
    if method == "mcmc":
        lines.append(convergence(result))
    elif method == "abc":
        lines.append(
            f"ABC rests on {posterior.attrs['effective_particles']:.0f} effective particles, and "
            "on statistics that hold less than the tree does. --method mcmc is exact, and faster."
        )
    return lines


def _comparison(models: Any, has_hidden: bool) -> list[str]:
    aic, depends = models["aic"].values, models["depends_on_trait"].values > 0
    rival = np.flatnonzero(~depends)[aic[~depends].argmin()]
    gap, name = aic[rival] - aic[0], models["model"].values[rival]
    versus = f"the best model in which the trait has no effect ({name})"
    if gap >= CLEAR_GAP:
        line = f"Rates are associated with the trait: the AIC is {gap:.1f} below that of {versus}."
    elif gap > -CLEAR_GAP:
        line = (
            f"No clear effect of the trait: the AIC is within {abs(gap):.1f} of that of {versus}."
        )
    else:
        line = f"No evidence that the trait matters: the AIC is {-gap:.1f} above that of {versus}."
    if gap < CLEAR_GAP and aic[0] <= aic[2] - CLEAR_GAP:
        line += (
            f" Rates do vary (the AIC of constant rates is {aic[2] - aic[0]:.1f} higher), so the "
            "differences below may have another cause."
        )
        line += " --hidden 2 tests for an effect on top of that." * (not has_hidden)
    if len(aic) == 3:
        return [line]
    change = aic[3] - aic[0]
    effect = "raises" if change > 0 else "lowers"
    return [line, f"Allowing the forbidden changes {effect} the AIC by {abs(change):.1f}."]


def _rate(rates: Any, name: str, title: str) -> str:
    parts = []
    for at in np.flatnonzero(rates["rate"].values == name):
        row = {key: rates[key].values[at] for key in rates.data_vars}
        ends = (
            f" ({number(row['low'])} to {_upper(row['high'])})" if row["low"] < row["high"] else ""
        )
        place = f"{'from' if name == 'transition' else 'in'} state {row['state']}"
        place += f" of class {row['hidden_class']}" * bool(row["hidden_class"])
        parts.append(f"{number(row['estimate'])}{ends} {place}")
    return f"{title}: {'; '.join(parts)}."


def _upper(value: float) -> str:
    return number(value) if np.isfinite(value) else "no limit"


def _contrasts(net: Any) -> list[str]:
    lines = []
    for pair in combinations(net["state"].values, 2):
        gap = (net.sel(state=pair[0]) - net.sel(state=pair[1])).values
        if np.any(gap):
            share = np.mean(gap > 0)
            higher, lower = pair if share > 0.5 else pair[::-1]
            sure = max(share, 1 - share)
            chance = "above 0.99" if sure > 0.99 else f"{sure:.2f}"
            lines.append(
                f"If that model is right, birth − death is higher in state {higher} than in "
                f"{lower} with probability {chance}."
            )
    return lines


def _comparison_table(models: Any) -> list[list[str]]:
    table = [["Model", "Parameters", "Log likelihood", "ΔAIC"]]
    for at, name in enumerate(models["model"].values):
        own = models.isel(model=at)
        table.append(
            [
                name + " (not converged)" * (not own["converged"]),
                str(int(own["num_parameters"])),
                f"{float(own['log_likelihood']):.2f}",
                f"{float(own['aic'] - models['aic'].min()):.1f}",
            ]
        )
    return table


def _csv(dataset: Any, *first: str) -> str:
    columns = [*first, *dataset.data_vars]
    rows = zip(*(dataset[name].values for name in columns), strict=True)
    return as_csv([columns, *(["" if cell != cell else cell for cell in row] for row in rows)])
