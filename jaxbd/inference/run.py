"""Run chains for a fixed length, or until they have converged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbd.inference.convergence import Convergence, Judge
from jaxbd.inference.field_sampler import FieldSampler
from jaxbd.inference.iteration import CHUNK
from jaxbd.inference.nuts_sampler import NutsSampler

FIRST_CHECK = 500
MOST_KEPT = 4000
"""Draws a chain that an open run keeps before it thins, unless a high ESS needs more."""
RESTART_RHAT = 1.1
"""Chains this far apart may not have left their starts, so their draws count as warm-up."""
MOST_RESTARTS = 3
MOST_GROWTH = 1.6
"""Between checks. An early R-hat is too noisy to say how much longer to run."""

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


class Length(NamedTuple):
    """How long to run; `jaxbd.sample` describes each."""

    draws: int | None = None
    warmup: int | None = None
    min_ess: float = 400
    max_rhat: float = 1.01
    max_draws: int | None = None


def run_chains(
    sampler: FieldSampler | NutsSampler,
    judges: Sequence[Judge],
    length: Length,
    progress: Progress,
) -> list[Run]:
    """The sampler's targets advance together, and each leaves when it has converged."""
    draws, criteria = length.draws, (length.max_rhat, length.min_ess)
    warmup = length.warmup or sampler.default_warmup
    max_draws = length.max_draws or sampler.default_max_draws
    limit = np.inf if draws else max(MOST_KEPT, 10 * length.min_ess)
    warmed = 0

    def warm_up(iterations: int) -> None:
        planned = warmed + iterations

        def count(done: int) -> None:
            nonlocal warmed
            warmed += done
            progress("warming up", warmed, planned)

        sampler.warm_up(iterations, count)

    warm_up(warmup)
    kept, runs = {at: Draws(limit) for at in range(len(judges))}, {}
    goal, done, restarts, status = draws or min(FIRST_CHECK, max_draws), 0, 0, "sampling"
    while True:
        while done < goal:
            chunks, done = sampler.draw(), done + CHUNK
            chains = len(chunks) // len(kept)
            for i, own in enumerate(kept.values()):
                own.add(chunks[i * chains : (i + 1) * chains])
            progress(status, done, goal)
        last, short = draws is not None or goal >= max_draws, []
        for at, own in kept.items():
            sites, stats = jax.tree.map(lambda a: a[:, :draws], own.joined())
            found = judges[at](sites, thorough=last)
            if last or found.shortfall(*criteria) < 1:
                runs[at] = Run(sites, stats, found, warmed, own.thin, judges[at].seconds)
            else:
                short.append(found)
        if not short:
            return [runs[at] for at in range(len(judges))]
        sampler.keep([at not in runs for at in kept])
        kept = {at: own for at, own in kept.items() if at not in runs}
        shortfall = min(found.shortfall(*criteria) for found in short)
        # A straggler's turn to restart comes when the others have left.
        rhat = np.median([found.max_rhat for found in short])
        if rhat > RESTART_RHAT and restarts < MOST_RESTARTS:
            restarts, warmed, shortfall = restarts + 1, warmed + done, 2.0
            warm_up(warmup * 2**restarts)
            kept, done = {at: Draws(limit) for at in kept}, 0
        growth = np.clip(1.15 * shortfall, 1.3, MOST_GROWTH)
        goal = min(max_draws, CHUNK * int(np.ceil(goal * growth / CHUNK)))
        ess = min(min(found.min_ess_bulk, found.min_ess_tail) for found in short)
        status = f"sampling (R-hat {rhat:.3f}, ESS {ess:.0f})"
