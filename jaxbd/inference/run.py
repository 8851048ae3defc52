"""Run chains for a fixed length, or until they have converged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbd.formats.checkpoint import Slot, Storable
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


class Draws(Storable):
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


@dataclass
class _Course:
    """How far a run has come, in iterations."""

    kept: dict[int, Draws]
    goal: int
    runs: dict[int, Run] = field(default_factory=dict)
    done: int = 0
    warmed: int = 0
    restarts: int = 0


def run_chains(
    sampler: FieldSampler | NutsSampler, judges: Sequence[Judge], length: Length, progress: Progress
) -> list[Run]:
    """The sampler's targets advance together, and each leaves when it has converged."""
    draws, criteria = length.draws, (length.max_rhat, length.min_ess)
    warmup = length.warmup or sampler.default_warmup
    max_draws = length.max_draws or sampler.default_max_draws
    limit = np.inf if draws else max(MOST_KEPT, 10 * length.min_ess)
    everyone, slot, status = range(len(judges)), Slot(), "sampling"

    def warm_up(iterations: int) -> None:
        planned = now.warmed + iterations

        def count(done: int) -> None:
            now.warmed += done
            progress("warming up", now.warmed, planned)

        sampler.warm_up(iterations, count)

    def snapshot() -> tuple[Any, ...]:
        for own in now.kept.values():
            # One array a site is far quicker to write than one a chunk.
            if own.iterations:
                own.joined()
        changing = {name: getattr(sampler, name) for name in sampler.changing}
        return now, changing, [judge.shortfalls for judge in judges]

    now = _Course({at: Draws(limit) for at in everyone}, draws or min(FIRST_CHECK, max_draws))
    if stored := slot.load():
        now, changing, shortfalls = stored
        sampler.keep([at in now.kept for at in everyone])
        vars(sampler).update(changing)
        for judge, own in zip(judges, shortfalls, strict=True):
            judge.shortfalls = own
    else:
        warm_up(warmup)
    while True:
        slot.offer(snapshot)
        while now.done < now.goal:
            chunks, now.done = sampler.draw(), now.done + CHUNK
            chains = len(chunks) // len(now.kept)
            for i, own in enumerate(now.kept.values()):
                own.add(chunks[i * chains : (i + 1) * chains])
            slot.offer(snapshot)
            progress(status, now.done, now.goal)
        last, short = draws is not None or now.goal >= max_draws, []
        for at, own in now.kept.items():
            sites, stats = jax.tree.map(lambda a: a[:, :draws], own.joined())
            found = judges[at](sites, thorough=last)
            if last or found.shortfall(*criteria) < 1:
                now.runs[at] = Run(sites, stats, found, now.warmed, own.thin, judges[at].seconds)
            else:
                short.append(found)
        if not short:
            return [now.runs[at] for at in everyone]
        sampler.keep([at not in now.runs for at in now.kept])
        now.kept = {at: own for at, own in now.kept.items() if at not in now.runs}
        shortfall = min(found.shortfall(*criteria) for found in short)
        # A straggler's turn to restart comes when the others have left.
        rhat = np.median([found.max_rhat for found in short])
        if rhat > RESTART_RHAT and now.restarts < MOST_RESTARTS:
            now.restarts, now.warmed, shortfall = now.restarts + 1, now.warmed + now.done, 2.0
            warm_up(warmup * 2**now.restarts)
            now.kept, now.done = {at: Draws(limit) for at in now.kept}, 0
        growth = np.clip(1.15 * shortfall, 1.3, MOST_GROWTH)
        now.goal = min(max_draws, CHUNK * int(np.ceil(now.goal * growth / CHUNK)))
        ess = min(min(found.min_ess_bulk, found.min_ess_tail) for found in short)
        status = f"sampling (R-hat {rhat:.3f}, ESS {ess:.0f})"
