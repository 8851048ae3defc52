"""Read the sequences, sample trees and rates, write and tell."""

from __future__ import annotations

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbd.cli.fit.choices import make_plan, parse_prior
from jaxbd.cli.fit.data import Data
from jaxbd.cli.fit.flags import SAMPLER, Flags, flag
from jaxbd.cli.fit.record import input_digests, with_epochs, with_record
from jaxbd.cli.fit.run import check_sampler_flags
from jaxbd.cli.fit.sequences.samples import Samples, read_samples, stand_in
from jaxbd.cli.fit.telling import deliver, tell
from jaxbd.diagnostics.pulled import with_pulled_rates
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.calibrations import Calibration, read_calibrations
from jaxbd.formats.text import blaming
from jaxbd.inference.latent.start import distances
from jaxbd.inference.sample import sample
from jaxbd.models.defaults import around
from jaxbd.models.priors import Prior
from jaxbd.models.sequences import SUBSTITUTION_PRIORS, SequenceSettings, sequences
from jaxbd.priors.scale import TENFOLD
from jaxbd.report.dated_tree import build_report

_PARAMETERS = {
    "jc": (),
    "hky": ("kappa", "frequencies"),
    "gtr": ("exchangeabilities", "frequencies"),
    "g": ("gamma_shape",),
    "i": ("invariant",),
}
_FOR_A_TREE = (
    *("start", "stem_length", "keep", "forest", "trees", "burnin", "youngest_ages"),
    *("youngest_age", "tolerance", "root_edge", "date_tolerance", "kernel", "precision"),
)


def run(flags: Flags, folder: Path) -> None:
    deliver(flags, folder, fit(flags), build_report)


def fit(flags: Flags) -> Any:
    check_sampler_flags(flags)
    flags.refuse("applies to a given tree, not to --alignment.", *_FOR_A_TREE)
    samples, digests = read_samples(flags), input_digests(flags)
    age, span = _start(flags, samples)
    extant = not flags.epidemic and flags.extant is not False
    guide = stand_in(samples.taxa, span, stem=bool(flags.origin), extant=extant)
    data = Data([guide], samples.present, tuple(samples.notes))
    with jax.enable_x64(True), warnings.catch_warnings():
        # The findings say so, in full.
        warnings.simplefilter("ignore", ConvergenceWarning)
        plan = make_plan(replace(flags, start="stem" if flags.origin else "crown"), data)
        evolution = _settings(flags, samples, age, span)
        sites = sum(each.num_sites for each in samples.partitions.values())
        tell(
            flags,
            [f"Read {len(samples.taxa)} sequences of {sites:,} sites.", *data.notes, *plan.notes],
        )
        options = flags.given(*SAMPLER)
        arguments = samples.partitions, samples.taxa, plan.settings, evolution
        result = sample(sequences, *arguments, seed=flags.seed, progress=not flags.quiet, **options)
    result = with_record(
        with_epochs(result, plan.settings, data.present), flags, data, plan, digests
    )
    described = json.dumps(_describe(flags, samples, evolution))
    result["posterior"].attrs.update(analysis="sequence", sequence_model=described)
    return with_pulled_rates(result)


def _start(flags: Flags, samples: Samples) -> tuple[Prior, float]:
    """The prior on the start of the process, and the age that the epochs divide."""
    if len(given := flags.given("root_age", "origin")) != 1:
        raise InputError(
            "--alignment needs one of --root-age and --origin: a prior on when the process starts, "
            "in time before the present, such as --root-age 'uniform(20,30)'."
        )
    (name,), taxa = given, samples.taxa
    prior = parse_prior(flags, name)
    assert prior is not None
    span = (
        prior.upper_bound if prior.upper_bound < np.inf else float(prior.quantiles(np.array(0.5)))
    )
    if span <= taxa.oldest.max():
        raise InputError(
            f"{flag(name)} {prior} puts the start at about {span:g}, but the sample "
            f"{taxa.names[taxa.oldest.argmax()]!r} may be {taxa.oldest.max():g} old. Give an older "
            "prior, as a time before the present."
        )
    return prior, span


def _settings(flags: Flags, samples: Samples, age: Prior, span: float) -> SequenceSettings:
    first, *rest = (flags.substitution or "gtr+g").lower().split("+")
    if first not in ("jc", "hky", "gtr") or sorted(rest) not in ([], ["g"], ["i"], ["g", "i"]):
        raise InputError(
            f"--substitution takes jc, hky or gtr, with +g and +i; not {flags.substitution!r}."
        )
    spread = None
    if flags.choice("clock", "strict", "lognormal") == "lognormal":
        spread = parse_prior(flags, "clock_spread") or Prior("exponential", (3.0,))
    else:
        flags.refuse("needs --clock lognormal.", "clock_spread")
    apart = np.nan_to_num(distances(samples.taxa, samples.partitions.values())).max()
    rate = parse_prior(flags, "clock_rate") or around(max(apart, 1e-4) / (2 * span), 2 * TENFOLD)
    clades = read_calibrations(flags.calibrations, samples.taxa.names) if flags.calibrations else []
    for each in clades:
        with blaming(f"The prior of the clade {each.name!r}"):
            if each.prior and Prior.parse(each.prior).is_fixed:
                raise InputError(
                    "A node cannot have a fixed age. Give a narrow min_age and max_age."
                )
    parameters = tuple(name for part in (first, *rest) for name in _PARAMETERS[part])
    return SequenceSettings(age, parameters, rate, spread, tuple(clades))


def _describe(flags: Flags, samples: Samples, evolution: SequenceSettings) -> list[tuple[str, str]]:
    """For the report's table."""
    rows = [
        (f"partition {number}", f"{label}: {each.num_sites:,} sites")
        for number, (label, each) in enumerate(samples.partitions.items(), 1)
    ]
    rows += [("substitution", (flags.substitution or "gtr+g").upper())]
    rows += [(n, str(SUBSTITUTION_PRIORS.get(n, "flat Dirichlet"))) for n in evolution.parameters]
    rows += [("clock", flags.clock or "strict"), ("clock_rate", str(evolution.clock_rate))]
    rows += [("clock_spread", str(evolution.clock_spread))] * bool(evolution.clock_spread)
    rows += [("origin" if flags.origin else "root_age", str(evolution.age))]
    rows += [("topology", f"fixed, from {flags.topology}")] * bool(flags.topology)
    return rows + [(each.name, _calibration(each)) for each in evolution.calibrations]


def _calibration(each: Calibration) -> str:
    age = (
        f"{each.youngest:g} + {each.prior}"
        if each.prior
        else f"{each.youngest:g} to {each.oldest:g}"
    )
    return f"{len(each.taxa)} taxa{', monophyletic' * each.monophyletic}; age {age}"
