"""`jaxbd.evidence`: the marginal likelihood of any NumPyro model, with its Monte Carlo error."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats
from scipy.special import logsumexp

from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.inference import tempering
from jaxbd.inference.basis import Basis
from jaxbd.inference.sample import check_counts
from jaxbd.inference.surface import Surface

FEWEST_RUNS = 12
MOST_COORDINATES = 12
"""Beyond this no reference is fitted to the posterior."""
GOOD_REFERENCE = 0.1
"""The effective share of its draws that a reference must keep."""
DEFENCE = 0.1
"""The prior's share of a reference. It bounds the weights wherever the fit is too thin."""


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """An estimate of the marginal likelihood.

    Attributes:
        log_evidence: The natural log of the probability density of the data under the model.
        error: Its Monte Carlo standard error, from the spread of independent estimates.
        converged: Whether the error is within what was asked for, and can be trusted.
        temperatures: The steps of each run. One means that a fitted reference replaced the prior.
        draws: The pilot's particles: a rough sample of each site from the posterior, good for a
            plot. For intervals to report use `jaxbd.sample`.
        basis: What it is a density of. Only estimates with equal ones can be compared.
    """

    log_evidence: float
    error: float
    converged: bool
    runs: int
    temperatures: int
    draws: dict[str, np.ndarray]
    basis: tuple[Basis, ...]
    cpu_seconds: float
    compile_seconds: float

    def __repr__(self) -> str:
        return f"log evidence {self.log_evidence:.3f} ± {self.error:.3f}"


def evidence(
    model: Callable[..., Any],
    *args: Any,
    seed: int = 0,
    particles: int = 128,
    max_error: float = 0.1,
    max_runs: int = 64,
) -> Evidence:
    """The marginal likelihood of a NumPyro model, by tempered sequential Monte Carlo.

    A pilot run tempers from the prior to the posterior. Independent runs then repeat its steps
    until their mean is precise enough. If a distribution fitted to the pilot's particles is close
    to the posterior, as with most models of a few parameters, the runs start from that and need a
    single step. Fields and `mass_extinctions` are allowed. Every prior must be proper, and the
    answer depends on them: a vaguer prior gives less evidence.

    Args:
        model: Called as `model(*args)`; bind keyword arguments with `functools.partial`.
        seed: The same seed gives the same estimate.
        particles: In each run. The pilot has twice as many.
        max_error: The standard error of the log evidence at which to stop.
        max_runs: When to give up.

    Warns:
        ConvergenceWarning: If the error stayed above `max_error`, or a few runs carry the mean.
    """
    check_counts(0, seed=seed)
    check_counts(32, particles=particles)
    check_counts(FEWEST_RUNS, max_runs=max_runs)
    if not max_error > 0:
        raise InputError(f"max_error must be positive, not {max_error!r}.")
    began, random = time.process_time(), np.random.default_rng(seed)
    with jax.enable_x64(True):
        surface = Surface(partial(model, *args), params=False)
        for name, unknown in surface.unknowns.items():
            if not unknown.proper:
                raise InputError(
                    f"The prior of {name!r} is improper, masked or scaled, or cannot be drawn "
                    "from, so the model has no evidence to estimate. Give it a proper prior."
                )
        plan, posterior = tempering.pilot(surface, random, 2 * particles)
        one_step = _fit_reference(surface, posterior.position, random, 4 * particles)
        estimates, runs, goal = np.zeros(0), 0, FEWEST_RUNS
        while runs < goal:
            run = one_step or partial(tempering.follow, surface, plan, random, particles)
            estimates = np.hstack([estimates, *(run() for _ in range(goal - runs))])
            runs, effective = goal, tempering.effective_size(estimates)
            count = len(estimates)
            error = np.sqrt(max(count / max(effective, 1) - 1, 0) / (count - 1))
            trusted = effective >= FEWEST_RUNS / 2
            if error > max_error or not trusted:
                # Large strides, because stopping at the first low error would favour low errors.
                goal = min(max_runs, int(runs * max(2, 1.2 * (error / max_error) ** 2)))
        draws = surface.sites(posterior.position)
        within_limits = surface.is_within_limits(posterior.position)
    if error > max_error or not trusted:
        doubt = "" if trusted else " A few runs carry the mean, so it is probably too low."
        warnings.warn(
            f"After {runs} runs the log evidence has an error of {error:.2g} (asked for: "
            f"{max_error:g}).{doubt} Raise particles, or max_runs.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Evidence(
        log_evidence=float(logsumexp(estimates) - np.log(count)),
        error=float(error),
        converged=bool(error <= max_error and trusted and within_limits),
        runs=runs,
        temperatures=1 if one_step else len(plan),
        draws=draws,
        basis=surface.basis,
        cpu_seconds=time.process_time() - began - surface.compile_seconds,
        compile_seconds=surface.compile_seconds,
    )


def _fit_reference(
    surface: Surface, posterior: np.ndarray, random: np.random.Generator, count: int
) -> Callable[[], np.ndarray] | None:
    """A function that gives `count` log importance weights, if a trial shows them to be even.

    The reference mixes the prior with Student's t distributions: a wide one on the posterior's
    mean, and narrow ones on some of its particles, which follow a curved ridge or a second mode.
    """
    size = surface.size
    if size > MOST_COORDINATES:
        return None
    covariance = np.cov(posterior.T) + 1e-9 * np.diag(posterior.var(0) + 1e-200)
    root, centres = np.linalg.cholesky(covariance), random.choice(posterior, 33, replace=False)
    centres[0] = posterior.mean(0)
    widths, shares = np.append(1, np.full(32, 0.5)), np.append(1 / 2, np.full(32, 1 / 64))
    student = stats.multivariate_t(np.zeros(size), df=4, seed=random)
    log_factors = np.log((1 - DEFENCE) * shares / widths**size) - np.log(np.diag(root)).sum()

    def log_weights() -> np.ndarray:
        part = random.choice(len(shares), count, p=shares)
        noise = student.rvs(count).reshape(count, size) @ root.T
        positions = centres[part] + widths[part, None] * noise
        if (from_prior := random.random(count) < DEFENCE).any():
            positions[from_prior] = surface.draw(random, int(from_prior.sum()))
        points = surface.evaluate(positions)
        offsets = (positions[:, None] - centres) @ np.linalg.inv(root).T / widths[:, None]
        with np.errstate(invalid="ignore"):
            fitted = logsumexp(student.logpdf(offsets) + log_factors, 1)
            reference = np.logaddexp(fitted, np.log(DEFENCE) + points.log_prior)
            found = points.log_likelihood + points.log_prior - reference
        return np.where(np.isnan(found), -np.inf, found)

    trial = np.append(log_weights(), log_weights())
    return log_weights if tempering.effective_size(trial) > GOOD_REFERENCE * len(trial) else None
