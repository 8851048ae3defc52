"""The self-contained HTML report, and the files that go with it."""

from __future__ import annotations

import json
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from jaxbd import __version__
from jaxbd.diagnostics.changes import SMALLEST_FOLD
from jaxbd.diagnostics.diversity import predict_diversity
from jaxbd.diagnostics.events import event_series
from jaxbd.diagnostics.stored import stored_settings
from jaxbd.diagnostics.trajectories import posterior_of, trajectories
from jaxbd.formats.atomic import write_atomically
from jaxbd.report import predictive
from jaxbd.report.citations import citations
from jaxbd.report.diversity import diversity_section, diversity_table
from jaxbd.report.methods import model_sections, run_section
from jaxbd.report.pulled import pulled_files, pulled_sections
from jaxbd.report.rates import rates_figure
from jaxbd.report.sections import Section
from jaxbd.report.style import render
from jaxbd.report.tables import events_table, rates_table
from jaxbd.report.verdict import convergence, verdict

_ON_CHANGES = (
    f"A change counts if it is {SMALLEST_FOLD:g}-fold or more. Its window was picked from the "
    "posterior, so its Bayes factor (BF) sets the posterior odds in that window against the prior "
    "odds of such a change in any window, which errs on the low side."
)
_ON_SCALE = (
    "2 ln BF above 2 is some evidence, above 6 strong and above 10 very strong (Kass and Raftery "
    "1995). A sign > or < marks a bound: nearly every draw agrees, and more draws could move it."
)


class Report(NamedTuple):
    """The findings in words, and each file's content by its name."""

    verdict: list[str]
    files: dict[str, bytes | str]


def write_report(result: Any, path: str | Path) -> None:
    """Write the HTML report alone."""
    write_atomically(path, build_report(result).files["report.html"])


def build_report(result: Any, more: Sequence[Section] = ()) -> Report:
    """`more` follows the plot of the rates."""
    findings, figure = verdict(result), rates_figure(result)
    written: dict[str, bytes | str] = {
        "rates.csv": rates_table(result),
        "rates.pdf": render(figure, "pdf"),
    }
    caption = "Posterior medians with central 50% and 90% intervals, and the lineages in the tree."
    has_fields = any(rate.prior for rate in trajectories(result).values())
    if events := event_series(result):
        written["events.csv"] = events_table(result)
        caption += " A triangle marks a Bayes factor that is only a lower bound."
    sections = [
        Section("Findings", findings),
        Section("Rates through time", figure=figure, caption=caption),
        *more,
    ]
    written |= pulled_files(result)
    sections += pulled_sections(result)
    if checks := predictive.section(result):
        sections.append(checks)
    settings = stored_settings(result)
    if settings and "sampling" in settings.rates and not settings.removal:
        diversity = predict_diversity(result)
        sections.append(diversity_section(result, diversity))
        written["diversity.csv"] = diversity_table(diversity)
        if sections[-1].figure:
            written["diversity.pdf"] = render(sections[-1].figure, "pdf")
    if has_fields or events:
        sections.append(Section("Reading the evidence", [_ON_CHANGES] * has_fields + [_ON_SCALE]))
    sections += [*model_sections(result), run_section(result), citations(*_methods(result))]
    written["report.html"] = _page(result, sections)
    return Report(findings, written)


def _methods(result: Any) -> list[str]:
    settings, attrs = stored_settings(result), posterior_of(result).attrs
    used = {
        "episodic process": True,
        "fields": any(rate.prior for rate in trajectories(result).values()),
        "epidemics": settings and settings.model == "epidemic",
        "pulled rates": pulled_sections(result),
        "lognormal clock": ["clock", "lognormal"] in json.loads(attrs.get("sequence_model", "[]")),
        "tree ESS": "tree_ess" in attrs,
    }
    return [name for name, is_used in used.items() if is_used]


def _page(result: Any, sections: list[Section]) -> str:
    attrs = posterior_of(result).attrs
    name = Path(attrs.get("input_file", "")).name
    return render_page(
        f"Rates through time: {name}" if name else "Rates through time",
        sections,
        warning=None if attrs.get("converged", 1) else convergence(result),
    )


def render_page(title: str, sections: list[Section], *, warning: str | None = None) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        title=title,
        version=__version__,
        warning=warning,
        sections=sections,
        # As an image, an SVG can run no script and clashes with no other.
        encode=lambda figure: b64encode(render(figure, "svg")).decode(),
    )
