"""Read, sample, write and tell."""

from __future__ import annotations

import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import jax
import numpy as np

from jaxbd.cli.cache import keep_compiled_code
from jaxbd.cli.fit.choices import Plan, make_plan
from jaxbd.cli.fit.data import Data, read_data
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.outputs import DERIVED, RESULT
from jaxbd.cli.fit.record import input_digests, with_epochs, with_record
from jaxbd.diagnostics.pooling import pool
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.atomic import write_atomically
from jaxbd.inference.result import save
from jaxbd.inference.sample import sample
from jaxbd.models.catalogue import MODELS
from jaxbd.models.defaults import empirical_bayes
from jaxbd.models.settings import Rate, Settings
from jaxbd.report.page import build_report

_SAMPLER = ("chains", "kernel", "draws", "warmup", "min_ess", "max_draws")


def run(flags: Flags, folder: Path) -> None:
    keep_compiled_code()
    result = fit(flags)
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)
    # The draws go first, so that no fault in a plot can lose them.
    save(result, folder / RESULT)
    report = build_report(result)
    for name, content in report.files.items():
        write_atomically(folder / name, content)
    _say(report.verdict, sys.stdout, gap=True)
    _tell(flags, [f"Wrote {', '.join([RESULT, *report.files])} to {folder}"])


def fit(flags: Flags) -> Any:
    """The result that the flags ask for."""
    flags.choice("kernel", "collapsed", "nuts", "slice")
    if flags.draws is not None:
        flags.refuse("would be ignored: --draws fixes the length of the run.", "max_draws")
    if not 0 <= flags.seed < 2**31:
        raise InputError(f"--seed takes a whole number from 0 to {2**31 - 1}.")
    data, digests = read_data(flags), input_digests(flags)
    with jax.enable_x64(True), warnings.catch_warnings():
        # The findings say so, in full.
        warnings.simplefilter("ignore", ConvergenceWarning)
        plan = make_plan(flags, data)
        _tell(flags, [_describe(data), *data.notes, *plan.notes])
        if plan.empirical:
            plan = _with_empirical_priors(flags, data, plan)
        results = _sample_each(flags, data, plan.settings, "Fitting", **flags.given(*_SAMPLER))
    pooled = pool([with_epochs(result, plan.settings, data.present) for result in results])
    return with_record(pooled, flags, data, plan, digests)


def _sample_each(
    flags: Flags, data: Data, settings: Settings, doing: str, **options: Any
) -> list[Any]:
    model, results = MODELS[settings.model], []
    for at, tree in enumerate(data.trees):
        if len(data.trees) > 1:
            _tell(flags, [f"{doing} tree {at + 1} of {len(data.trees)}."])
        seed = flags.seed + at
        results.append(
            sample(model, tree, settings, seed=seed, progress=not flags.quiet, **options)
        )
    return results


def _with_empirical_priors(flags: Flags, data: Data, plan: Plan) -> Plan:
    rates = dict(plan.settings.rates)
    constant = {
        name: Rate(each.start, "constant", (0.0, each.edges[-1])) for name, each in rates.items()
    }
    _tell(flags, ["A fit with constant rates comes first, to set the priors."])
    pilots = _sample_each(
        flags, data, replace(plan.settings, rates=constant, events={}), "Setting priors from"
    )
    for name in plan.empirical:
        draws = np.concatenate([np.ravel(pilot["posterior"][name]) for pilot in pilots])
        rates[name] = replace(rates[name], start=empirical_bayes(draws))
    note = (
        f"The priors on {', '.join(plan.empirical)} in the youngest epoch have the mean, and twice "
        "the variance, of a fit with constant rates."
    )
    if not all(pilot["posterior"].attrs["converged"] for pilot in pilots):
        note += " That fit did NOT converge; give these priors yourself."
    _tell(flags, [note])
    return replace(plan, settings=replace(plan.settings, rates=rates), notes=[*plan.notes, note])


def _describe(data: Data) -> str:
    tree = data.trees[-1]
    counts = {
        "extant tips": tree.num_extant,
        "serial tips": tree.num_serial,
        "sampled ancestors": tree.num_ancestors,
    }
    samples = ", ".join(f"{np.sum(n):,} {name}" for name, n in counts.items() if np.sum(n))
    return f"Read {samples}; root age {np.max(tree.root_age):.6g}."


def _tell(flags: Flags, lines: Iterable[str]) -> None:
    if not flags.quiet:
        _say(lines, sys.stderr, gap=False)


def _say(lines: Iterable[str], stream: TextIO, *, gap: bool) -> None:
    """Lines are wrapped only for a terminal, so that a program can search them."""
    on_terminal, width = stream.isatty(), min(shutil.get_terminal_size().columns, 100)
    spacer = "\n" * (gap and on_terminal)
    for line in lines:
        text = textwrap.fill(line, width, break_long_words=False) if on_terminal else line
        print(spacer + text, file=stream)
    print(end=spacer, file=stream, flush=True)
