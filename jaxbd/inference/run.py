"""Run chains for a fixed length, or until they have converged."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbd.inference.convergence import Convergence, Judge, monitored
from jaxbd.inference.field_sampler import FieldSampler
from jaxbd.inference.iteration import CHUNK
from jaxbd.inference.layout import Layout
from jaxbd.inference.nuts_sampler import NutsSampler

FIRST_CHECK = 500
MOST_KEPT = 4000
"""Draws a chain that an open run keeps before it thins, unless a high ESS needs more."""
RESTART_RHAT = 1.1
"""Chains this far apart may not have left their starts, so their draws count as warm-up."""
MOST_RESTARTS = 3

Progress = Callable[[str, int, int], None]
"""Called with what is going on, iterations done, and iterations planned."""


class Draws:
    """The sites and statistics of every chain, thinned evenly so as to stay within a limit."""

    def __init__(self, limit: float) -> None:
        self.iterations, self.thin = 0, 1
        self._limit = limit
        self._parts: list[Any] = []

    def add(self, chunks: list[Any]) -> None:
        kept = slice(-self.iterations % self.thin, None, self.thin)
        pairs = [(chunk.sites, chunk.stats) for chunk in chunks]
        self._parts.append(
            jax.tree.map(lambda *chains: np.stack([c[kept] for c in chains]), *pairs)
        )
        self.iterations += CHUNK
        if self.iterations > self._limit * self.thin:
            self._parts = [jax.tree.map(lambda a: a[:, ::2].copy(), self.joined())]
            self.thin *= 2

    def joined(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        self._parts = [jax.tree.map(lambda *parts: np.concatenate(parts, 1), *self._parts)]
        return self._parts[0]


class Run(NamedTuple):
    sites: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    convergence: Convergence
    warmup: int
    thin: int
    diagnostic_seconds: float


def run_chains(
    sampler: FieldSampler | NutsSampler,
    layout: Layout,
    *,
    draws: int | None,
    warmup: int,
    max_draws: int,
    max_rhat: float,
    min_ess: float,
    progress: Progress,
) -> Run:
    judge, warmed = Judge(max_rhat, min_ess), 0

    def warm_up(iterations: int) -> None:
        planned = warmed + iterations

        def count(done: int) -> None:
            nonlocal warmed
            warmed += done
            progress("warming up", warmed, planned)

        sampler.warm_up(iterations, count)

    warm_up(warmup)
    limit = np.inf if draws else max(MOST_KEPT, 10 * min_ess)
    kept = Draws(limit)
    goal, restarts, status = draws or min(FIRST_CHECK, max_draws), 0, "sampling"
    while True:
        while kept.iterations < goal:
            kept.add(sampler.draw())
            progress(status, kept.iterations, goal)
        sites, stats = jax.tree.map(lambda a: a[:, :draws], kept.joined())
        last = draws is not None or goal >= max_draws
        convergence = judge(monitored(layout, sites), thorough=last)
        shortfall = convergence.shortfall(max_rhat, min_ess)
        if last or shortfall < 1:
            return Run(sites, stats, convergence, warmed, kept.thin, judge.seconds)
        if convergence.max_rhat > RESTART_RHAT and restarts < MOST_RESTARTS:
            restarts, warmed, shortfall = restarts + 1, warmed + kept.iterations, 2.0
            warm_up(warmup * 2**restarts)
            kept = Draws(limit)
        goal = min(
            max_draws, CHUNK * int(np.ceil(goal * np.clip(1.15 * shortfall, 1.3, 3) / CHUNK))
        )
        ess = min(convergence.min_ess_bulk, convergence.min_ess_tail)
        status = f"sampling (R-hat {convergence.max_rhat:.3f}, ESS {ess:.0f})"
