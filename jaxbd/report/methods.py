"""The model, the data and the run, as a methods section needs them."""

from __future__ import annotations

import json
from typing import Any

from jaxbd.diagnostics.pooling import tree_count
from jaxbd.diagnostics.stored import stored_settings
from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.models.settings import Rate, Settings
from jaxbd.report.sections import Section
from jaxbd.report.time_axis import number

_FIELDS = {"hsmrf": "horseshoe Markov random field", "gmrf": "Gaussian Markov random field"}


def model_sections(result: Any) -> list[Section]:
    settings = stored_settings(result)
    if settings is None:
        return []
    paragraphs = [
        "An episodic birth-death process. Rates are per lineage and unit of the tree's time."
    ]
    if settings.model == "diversification" and "sampling" not in settings.rates:
        paragraphs.append(
            "Without fossils, many histories of speciation and extinction fit a tree equally well "
            "(Louca and Pennell 2020), so these estimates rest on the priors below."
        )
    return [Section("Model", paragraphs, table=[("Part", "Setting"), *_model_rows(settings)])]


def _model_rows(settings: Settings) -> list[tuple[str, str]]:
    rows = [(name, _describe(rate)) for name, rate in settings.rates.items()]
    rows += [
        (name, f"{event.expected:g} expected among {len(event.breaks)} breaks; size {event.size}")
        for name, event in settings.events.items()
    ]
    if settings.diversified_from:
        rows.append(("taxon sampling", f"diversified, from {settings.diversified_from} species"))
    else:
        rows.append(("rho", f"{settings.rho:.6g}"))
    if settings.model == "epidemic" or "sampling" in settings.rates:
        rows.append(("removal", f"{settings.removal:g}"))
    if settings.sampling_since is not None:
        rows.append(("sampling", f"none before age {settings.sampling_since:.6g}"))
    stem = f", of length {settings.stem_length}" if settings.stem_length else ""
    return [*rows, ("start", settings.start + stem), ("condition", settings.condition)]


def _describe(rate: Rate) -> str:
    if rate.prior == "constant":
        return f"fixed at {rate.start}" if rate.start.is_fixed else f"constant; {rate.start}"
    shape = ", second order" * (rate.order == 2)
    shape += f", reversion {rate.reversion:g}" * (rate.reversion > 0)
    return (
        f"{_FIELDS[rate.prior]}{shape}, on {len(rate.edges) - 1} epochs with "
        f"{number(rate.expected_shifts)} twofold shifts expected; youngest epoch {rate.start}"
    )


def run_section(result: Any) -> Section:
    posterior = posterior_of(result)
    attrs, trees = posterior.attrs, tree_count(result)
    chains = f"{posterior.sizes['chain'] // trees} of {posterior.sizes['draw']} draws"
    rows = [("Item", "Value"), ("chains", chains + f", for each of {trees} trees" * (trees > 1))]
    keys = ("command", "input_file", "input_sha256", "kernel", "warmup", "seed")
    rows += [(key.replace("_", " "), str(attrs[key])) for key in keys if key in attrs]
    for path, digest in json.loads(attrs.get("table_sha256", "{}")).items():
        rows.append(("table", f"{path}, sha256 {digest}"))
    if versions := json.loads(attrs.get("versions", "{}")):
        rows.append(("versions", ", ".join(f"{name} {each}" for name, each in versions.items())))
    return Section("Data and run", json.loads(attrs.get("notes", "[]")), table=rows)
