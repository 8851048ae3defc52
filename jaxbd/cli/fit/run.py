"""Read, sample, write and tell."""

from __future__ import annotations

import warnings
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbd.cli.fit.choices import Plan, make_plan
from jaxbd.cli.fit.data import Data, read_data
from jaxbd.cli.fit.diversity.flags import DiversityFlags
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.record import input_digests, with_epochs, with_record
from jaxbd.cli.fit.sequences.flags import SequenceFlags
from jaxbd.cli.fit.telling import deliver, tell
from jaxbd.cli.fit.traits.flags import TraitFlags
from jaxbd.diagnostics.pooling import pool
from jaxbd.diagnostics.pulled import with_pulled_rates
from jaxbd.errors import ConvergenceWarning
from jaxbd.inference.run import Length
from jaxbd.inference.sample import sample_each
from jaxbd.models.catalogue import MODELS
from jaxbd.models.defaults import empirical_bayes
from jaxbd.models.settings import Rate, Settings
from jaxbd.report.page import build_report


def run(flags: Flags, folder: Path) -> None:
    deliver(flags, folder, fit(flags), build_report)


def check_sampler_flags(flags: Flags) -> None:
    flags.choice("method", "mcmc")
    flags.refuse("needs --model diversity.", *(each.name for each in fields(DiversityFlags)))
    flags.refuse("needs --traits.", *(each.name for each in fields(TraitFlags)))
    flags.choice("kernel", "collapsed", "nuts", "slice")
    flags.choice("precision", "float64", "float32")
    if flags.draws is not None:
        flags.refuse("would be ignored: --draws fixes the length of the run.", "max_draws")


def fit(flags: Flags) -> Any:
    """The result that the flags ask for."""
    check_sampler_flags(flags)
    flags.refuse("needs --alignment.", *(each.name for each in fields(SequenceFlags)))
    data, digests = read_data(flags), input_digests(flags)
    with jax.enable_x64(True), warnings.catch_warnings():
        # The findings say so, in full.
        warnings.simplefilter("ignore", ConvergenceWarning)
        plan = make_plan(flags, data)
        tell(flags, [_describe(data), *data.notes, *plan.notes])
        if plan.empirical:
            plan = _with_empirical_priors(flags, data, plan)
        length = Length(**flags.given("draws", "warmup", "min_ess", "max_draws"))
        results = _sample_each(
            flags, data, plan.settings, length, **flags.given("chains", "kernel")
        )
    pooled = pool([with_epochs(result, plan.settings, data.present) for result in results])
    return with_pulled_rates(with_record(pooled, flags, data, plan, digests))


def _sample_each(
    flags: Flags, data: Data, settings: Settings, length: Length, **options: Any
) -> list[Any]:
    models = [partial(MODELS[settings.model], tree, settings) for tree in data.trees]
    options |= flags.given("devices", "precision")
    return sample_each(models, length, seed=flags.seed, progress=not flags.quiet, **options)


def _with_empirical_priors(flags: Flags, data: Data, plan: Plan) -> Plan:
    rates = dict(plan.settings.rates)
    constant = {
        name: Rate(each.start, "constant", (0.0, each.edges[-1])) for name, each in rates.items()
    }
    tell(flags, ["A fit with constant rates comes first, to set the priors."])
    pilots = _sample_each(flags, data, replace(plan.settings, rates=constant, events={}), Length())
    for name in plan.empirical:
        draws = np.concatenate([np.ravel(pilot["posterior"][name]) for pilot in pilots])
        rates[name] = replace(rates[name], start=empirical_bayes(draws))
    note = (
        f"The priors on {', '.join(plan.empirical)} in the youngest epoch have the mean, and twice "
        "the variance, of a fit with constant rates."
    )
    if not all(pilot["posterior"].attrs["converged"] for pilot in pilots):
        note += " That fit did NOT converge; give these priors yourself."
    tell(flags, [note])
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
