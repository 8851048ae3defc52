"""Tempered sequential Monte Carlo, from a model's prior to its posterior.

A pilot run chooses the temperatures and tunes the moves. Later runs follow its plan without
adapting, so each estimates the evidence without bias, and independently of the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from scipy.stats import rankdata

from jaxbd.errors import InputError
from jaxbd.inference.surface import Points, Surface

KEPT_SHARE = 0.6
"""The effective share of the particles that a rise in temperature leaves."""
ACCEPTANCE = 0.7
MOST_MOVES, MOST_LEAPS, MOST_STAGES = 12, 16, 500
FORGOTTEN = 0.3
"""The rank correlation with their former likelihoods at which particles have moved enough."""


class Stage(NamedTuple):
    power: float
    """Of the likelihood."""
    root: np.ndarray
    """A square root of the inverse mass matrix of the continuous coordinates."""
    step_sizes: list[float]
    """One for each move."""


def pilot(surface: Surface, random: np.random.Generator, count: int) -> tuple[list[Stage], Points]:
    """The plan, and particles from the posterior."""
    particles = surface.evaluate(surface.draw(random, count))
    while np.isfinite(particles.log_likelihood).sum() < count // 4:
        if len(particles.position) >= 64 * count:
            raise InputError(
                "The data are impossible under nearly all of the prior. Check that the model can "
                "produce them, and give priors that cover plausible values."
            )
        particles = surface.evaluate(surface.draw(random, 4 * len(particles.position)))
    plan: list[Stage] = []
    power, step_size = 0.0, surface.size**-0.25
    while power < 1:
        if len(plan) == MOST_STAGES:
            raise InputError(
                f"{MOST_STAGES} temperatures did not lead from the prior to the posterior. "
                "The priors are too vague, or too far from the data: narrow them."
            )
        rise = _next_rise(particles.log_likelihood, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        particles = _resample(particles, rise * particles.log_likelihood, random, count)
        stage, before = Stage(power, _metric(surface, particles, power), []), particles
        for _ in range(MOST_MOVES):
            stage.step_sizes.append(step_size)
            particles, accepted = _move(surface, particles, stage, step_size, random)
            step_size = min(1.5, step_size * np.exp(2 * (accepted - ACCEPTANCE)))
            if _has_forgotten(before, particles):
                break
        plan.append(stage)
    return plan, particles


def follow(surface: Surface, plan: list[Stage], random: np.random.Generator, count: int) -> float:
    """The log of one estimate of the evidence."""
    particles, power, total = surface.evaluate(surface.draw(random, count)), 0.0, 0.0
    for stage in plan:
        log_weights, power = (stage.power - power) * particles.log_likelihood, stage.power
        total += logsumexp(log_weights) - np.log(count)
        if power == 1 or total == -np.inf:
            break
        particles = _resample(particles, log_weights, random, count)
        for step_size in stage.step_sizes:
            particles, _ = _move(surface, particles, stage, step_size, random)
    return total


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def _next_rise(log_likelihoods: np.ndarray, most: float) -> float:
    possible = log_likelihoods[np.isfinite(log_likelihoods)]

    def excess(log_rise: float) -> float:
        return effective_size(np.exp(log_rise) * possible) / len(possible) - KEPT_SHARE

    if excess(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(excess, -740, np.log(most), xtol=1e-3)))


def _resample(
    particles: Points, log_weights: np.ndarray, random: np.random.Generator, count: int
) -> Points:
    shares = np.cumsum(softmax(log_weights))
    chosen = np.searchsorted(shares / shares[-1], (np.arange(count) + random.random()) / count)
    return Points(*(part[chosen] for part in particles))


def _has_forgotten(before: Points, after: Points) -> bool:
    if np.mean(np.all(before.position == after.position, 1)) > 0.1:
        return False
    ranks = rankdata([before.log_likelihood, after.log_likelihood], axis=1)
    return bool(np.ptp(ranks, 1).min() == 0 or np.corrcoef(ranks)[0, 1] < FORGOTTEN)


def _metric(surface: Surface, particles: Points, power: float) -> np.ndarray:
    """Too few particles cannot estimate a covariance. Their likelihood gradients still show the
    few directions that the data pin down, and in the others the coordinates are independent."""
    moving = ~surface.flags("switch")
    positions, slopes = particles.position[:, moving], power * particles.likelihood_grad[:, moving]
    count, size = positions.shape
    variances = positions.var(0) + 1e-300
    if 0 < 16 * size <= count:
        return np.linalg.cholesky(np.cov(positions.T) + 1e-9 * np.diag(variances))
    slopes = np.nan_to_num(slopes) * np.sqrt(variances)
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    slopes *= np.minimum(1, np.quantile(lengths, 0.8) / lengths)
    curvatures, directions = np.linalg.eigh(slopes.T @ slopes / count)
    return np.sqrt(variances)[:, None] * directions / np.sqrt(1 + curvatures)


def _move(
    surface: Surface, particles: Points, stage: Stage, step_size: float, random: np.random.Generator
) -> tuple[Points, float]:
    """Hamiltonian Monte Carlo, then new values for some switches. Also the share accepted."""
    count, switches = len(particles.position), surface.flags("switch")

    def accept(proposed: Points, log_ratio: np.ndarray) -> tuple[Points, float]:
        taken = -random.exponential(size=count) < log_ratio
        pairs = zip(proposed, particles, strict=True)
        return Points(*(np.where(taken, new.T, old.T).T for new, old in pairs)), taken.mean()

    def force(points: Points) -> np.ndarray:
        grad = np.nan_to_num(stage.power * points.likelihood_grad + points.prior_grad)
        return grad[:, ~switches] @ stage.root

    def log_density(points: Points) -> np.ndarray:
        return stage.power * points.log_likelihood + points.log_prior

    # Some particles take far smaller steps, which lets them into the narrow end of a funnel.
    steps = step_size * np.exp(0.3 - 2 * random.random((count, 1)) ** 2)
    momentum, proposed = random.standard_normal((count, len(stage.root))), particles
    with np.errstate(all="ignore"):
        start = log_density(particles) - (momentum**2).sum(1) / 2
        for _ in range(min(MOST_LEAPS, int(np.ceil(1.8 / step_size)))):
            momentum = momentum + steps / 2 * force(proposed)
            position = proposed.position.copy()
            position[:, ~switches] += steps * momentum @ stage.root.T
            proposed = surface.evaluate(position)
            momentum = momentum + steps / 2 * force(proposed)
        particles, accepted = accept(
            proposed, log_density(proposed) - (momentum**2).sum(1) / 2 - start
        )
        for _ in range(4 * switches.any()):
            chance = float(switches.sum()) ** -random.random((count, 1))
            redrawn = switches & (random.random(position.shape) < chance)
            fresh = np.where(redrawn, random.standard_normal(position.shape), particles.position)
            proposed = surface.evaluate(fresh)
            # The proposal is the switches' own prior, whose share of the density thus cancels.
            change = log_density(proposed) - log_density(particles)
            change += (fresh**2 - particles.position**2).sum(1) / 2
            particles, _ = accept(proposed, change)
    return particles, accepted
