"""`jaxbd.abc` and `jaxbd.abc_choice`: posteriors from simulations alone."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.checkpoint import stage
from jaxbd.inference.abc.population import (
    ENLARGEMENT,
    MOST_ROOM,
    Criterion,
    Generation,
    Kernel,
    next_generation,
)
from jaxbd.inference.abc.results import as_result
from jaxbd.inference.abc.schedule import Plan, make_schedule
from jaxbd.inference.abc.simulation import POOL, Simulation, Statistics, new_seeds
from jaxbd.inference.devices import Devices
from jaxbd.inference.result import Result
from jaxbd.inference.sample import check_counts, progress_bar
from jaxbd.inference.workers import Workers
from jaxbd.text import aligned

MOST_TOO_LARGE = 0.5
"""Before the last generation, this share of proposals may overflow and count as rejected."""
MOST_ACCEPTED = 0.25
LEAST_ESS_SHARE = 0.1
_PRIOR_POOLS = 16


@dataclass(frozen=True, kw_only=True)
class AbcChoice:
    """The outcome of `abc_choice`. The dictionaries have an entry for each model.

    Attributes:
        probabilities: From the importance weights, with equal probabilities beforehand.
        accepted_shares: Each model's share of the particles, which Toni et al. (2009) and He et
            al. report. It ignores the weights, so it hardly charges a model for its parameters.
        results: As from `abc`; None for a model with no particle in the last generation.
    """

    probabilities: dict[str, float]
    accepted_shares: dict[str, float]
    results: dict[str, Result | None]

    def __repr__(self) -> str:
        columns = self.probabilities, self.accepted_shares
        rows = [[name, *(f"{each[name]:.3f}" for each in columns)] for name in self.results]
        return aligned([["model", "probability", "share of particles"], *rows])


def abc(
    model: Callable[..., Any],
    *args: Any,
    statistics: Statistics,
    seed: int = 0,
    particles: int = 200,
    generations: int = 30,
    replicates: Sequence[int] | None = None,
    tolerances: Mapping[str, float] | None = None,
    shrink: float = math.exp(-0.2),
    min_acceptance: float = 0.03,
    max_proposals: int = 1_000_000,
    devices: Devices = None,
    progress: bool = True,
) -> Result:
    """Approximate a posterior by ABC-PMC, on the schedule of He, Chan and Hautphenne.

    Args:
        model: Called as `model(*args)`. Its one observed site is simulated and never scored; a
            batch there is independent data sets. A `numpyro.factor` is part of the prior.
        statistics: A JAX function from one data set to a dictionary of numbers and curves, which
            are averaged over data sets. NaN leaves a data set out of the average. Curves join for
            the last third of the generations.
        seed: The same seed gives the same particles, on any number of cores.
        particles: How many proposals each generation accepts.
        generations: How many generations to run.
        replicates: The data sets to simulate for a proposal, in each generation. By default 1,
            then 10, and from a third of the way on as many as were observed.
        tolerances: First tolerances by statistic, in place of twice its spread in the data.
        shrink: The factor on all tolerances after a generation that accepted enough.
        min_acceptance: The share of proposals that is enough.
        max_proposals: When to give up on a generation, and return the one before it.
        devices: Spread the simulations over this many of the machine's devices, over "all" of them,
            or over the "cluster" that `jax.distributed` has joined. The default is one device.
        progress: Show a progress bar on a terminal or in a notebook.

    Returns:
        ArviZ data. `particles` holds the last generation with its `weight`, `posterior` a resample
        of it with equal weights, and `generations` the course of the run.

    Warns:
        ConvergenceWarning: If it ended early, few particles carry weight, or trees overflowed.
    """
    plan = _plan(generations, replicates, tolerances, shrink, min_acceptance)
    bound = {"model": partial(model, *args)}
    return _run(bound, statistics, plan, seed, particles, max_proposals, devices, progress).results[
        "model"
    ]


def abc_choice(
    models: Mapping[str, Callable[..., Any]],
    *args: Any,
    statistics: Statistics,
    seed: int = 0,
    particles: int = 300,
    generations: int = 30,
    replicates: Sequence[int] | None = None,
    tolerances: Mapping[str, float] | None = None,
    shrink: float = math.exp(-0.2),
    min_acceptance: float = 0.03,
    max_proposals: int = 1_000_000,
    devices: Devices = None,
    progress: bool = True,
) -> AbcChoice:
    """Choose among models of the same data by ABC-SMC (Toni et al. 2009).

    Args:
        models: By name. All other arguments are those of `abc`, and the models share `particles`.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("abc_choice takes a dictionary of two or more models, by name.")
    plan = _plan(generations, replicates, tolerances, shrink, min_acceptance)
    bound = {name: partial(model, *args) for name, model in models.items()}
    return _run(bound, statistics, plan, seed, particles, max_proposals, devices, progress)


def _plan(
    generations: int,
    replicates: Sequence[int] | None,
    tolerances: Mapping[str, float] | None,
    shrink: float,
    min_acceptance: float,
) -> Plan:
    check_counts(1, generations=generations)
    if replicates is not None:
        if np.shape(replicates) != (generations,):
            raise InputError(
                f"replicates needs a number for each of the {generations} generations."
            )
        for count in replicates:
            check_counts(1, replicates=count)
    if not (0 < shrink <= 1 and 0 <= min_acceptance < 1):
        raise InputError("shrink and min_acceptance must lie between 0 and 1.")
    if not all(value >= 0 for value in (tolerances or {}).values()):
        raise InputError("A tolerance must be zero or more.")
    return Plan(
        generations=generations,
        replicates=None if replicates is None else list(replicates),
        tolerances=tolerances or {},
        shrink=shrink,
        min_acceptance=min_acceptance,
    )


def _run(
    bound: Mapping[str, Callable[[], Any]],
    statistics: Statistics,
    plan: Plan,
    seed: int,
    particles: int,
    max_proposals: int,
    devices: Devices,
    progress: bool,
) -> AbcChoice:
    check_counts(0, seed=seed)
    check_counts(10, particles=particles, max_proposals=max_proposals)
    random, began = np.random.default_rng(seed), time.process_time()
    with (
        jax.enable_x64(True),
        Workers(devices=devices) as workers,
        progress_bar(progress) as report,
    ):
        report("compiling", 0, particles)
        models = [Simulation(model, statistics, workers) for model in bound.values()]
        _check_same_data(models)
        course = _generations(models, plan, random, particles, max_proposals, report)
        log_masses = np.array([_log_prior_mass(model, random) for model in models])
        evidence = [[logsumexp([-np.inf, *p.log_weights]) for p in g.particles] for _, g in course]
        probabilities = softmax(np.array(evidence) - log_masses, 1)
        last = course[-1][1]
        attributes = {
            "seed": seed,
            "converged": int(_warn(last, len(course), plan)),
            "cpu_seconds": time.process_time() - began - workers.compile_seconds,
            "compile_seconds": workers.compile_seconds,
        }
        results = [
            as_result(model, at, course, probabilities[:, at], attributes, random)
            for at, model in enumerate(models)
        ]
    counts = np.array([len(own.rows) for own in last.particles])
    return AbcChoice(
        probabilities=dict(zip(bound, probabilities[-1].tolist(), strict=True)),
        accepted_shares=dict(zip(bound, (counts / counts.sum()).tolist(), strict=True)),
        results=dict(zip(bound, results, strict=True)),
    )


def _generations(
    models: list[Simulation],
    plan: Plan,
    random: np.random.Generator,
    particles: int,
    max_proposals: int,
    report: Callable[[str, int, int], None],
) -> list[tuple[Criterion, Generation]]:
    schedule = make_schedule(models, plan, random)
    kernels: list[Kernel | None] = [None] * len(models)
    course: list[tuple[Criterion, Generation]] = []
    room, last = 1, None
    for number in range(plan.generations):
        criterion = schedule.criterion(number, last)
        criterion = replace(criterion, task=criterion.task._replace(room=room))
        label = f"generation {number + 1} of {plan.generations}"
        # Earlier generations only shape the proposals, so only the last needs every tree.
        advance = partial(
            next_generation,
            models,
            kernels,
            criterion,
            random,
            particles=particles,
            max_proposals=max_proposals,
            enlarge=number == plan.generations - 1,
            report=partial(_show, report, label, particles),
        )
        if (last := stage(advance, random)) is None:
            break
        course.append((criterion, last))
        kernels = [
            Kernel.around(own) or old for own, old in zip(last.particles, kernels, strict=True)
        ]
        if number and last.too_large > MOST_TOO_LARGE * last.proposals:
            room = min(room * ENLARGEMENT, MOST_ROOM)
    if not course:
        raise InputError(
            f"Fewer than {particles} of {max_proposals:,} draws from the prior came near the data. "
            "Check the priors and their unit of time, or raise max_proposals or the tolerances."
        )
    return course


def _show(report: Callable[[str, int, int], None], label: str, total: int, done: int) -> None:
    report(label, done, total)


def _check_same_data(models: list[Simulation]) -> None:
    first, *others = (jax.tree.leaves(model.replicates()) for model in models)
    for other in others:
        if len(other) != len(first) or not all(map(np.array_equal, first, other)):
            raise InputError("The models observe different data. Give them all the same obs=.")


def _log_prior_mass(model: Simulation, random: np.random.Generator) -> float:
    """What the model's factors leave of its prior, which is normalised by this."""
    pools = (model.draw_prior(new_seeds(random, POOL)) for _ in range(_PRIOR_POOLS))
    factors = np.concatenate([model.log_prior(rows)[1] for rows in pools])
    return float(logsumexp(factors) - np.log(len(factors)))


def _warn(last: Generation, completed: int, plan: Plan) -> bool:
    """Whether there was nothing to warn of."""
    faults = []
    if completed < plan.generations:
        faults.append(
            f"Generation {completed + 1} of {plan.generations} accepted too few proposals, so "
            "the result is the one before it. Raise max_proposals or min_acceptance, and check "
            "that the model can produce data like these."
        )
    elif not plan.tolerances and last.acceptance > max(MOST_ACCEPTED, plan.min_acceptance):
        faults.append(
            f"The last generation still accepted {last.acceptance:.0%} of its proposals, so the "
            "result is wider than the statistics allow. Raise generations."
        )
    if last.too_large:
        faults.append(
            f"{last.too_large} of the last {last.proposals} proposals gave trees too large to "
            "simulate, and counted as rejected. Raise the process's capacity, or narrow the priors."
        )
    largest = max(last.particles, key=lambda own: len(own.rows))
    if (ess := 1 / np.sum(largest.weights**2)) < LEAST_ESS_SHARE * len(largest.rows):
        faults.append(f"The weight rests on about {ess:.0f} particles. Raise particles.")
    for fault in faults:
        warnings.warn(fault, ConvergenceWarning, stacklevel=4)
    return not faults
