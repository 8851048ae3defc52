"""Fit one model to a batch of data sets at once, under `vmap`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxbd.inference.convergence import monitored
from jaxbd.inference.run import Draws
from jaxbd.inference.sample import make_sampler, prepare
from jaxbd.inference.target import build_target
from jaxbd.inference.workers import Workers, unbatch

MAX_RHAT = 1.1
"""A replicate has one short chain, whose halves cannot be held to the 1.01 of a fit."""
SETTLED_SHARE = 0.9
"""A batch stops growing when this share of its chains has converged."""


class BatchFitter:
    """One chain for each data set. Batches of one shape share their compiled code."""

    def __init__(
        self, model: Callable[[Any], Any], example: Any, kernel: str, workers: Workers
    ) -> None:
        self.layout, _ = prepare(partial(model, example), kernel)
        self._kernel, self._workers = kernel, workers
        self._targets = jax.jit(
            jax.vmap(lambda data: build_target(partial(model, data), self.layout))
        )

    def fit(
        self, data: Any, seed: np.random.Generator, *, draws: int, max_iterations: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Evenly thinned `draws` of each site, as (data set, draw, ...), and which chains have at
        least that many effective draws."""
        targets = unbatch(self._targets(data))
        sampler = make_sampler(self._kernel, targets, 1, seed, self._workers)
        sampler.warm_up(sampler.default_warmup // 2, lambda _: None)
        kept, goal = Draws(16 * draws), min(6 * draws, max_iterations)
        while True:
            while kept.iterations < max(goal, draws):
                kept.add(sampler.draw())
            sites, _ = kept.joined()
            converged = self._converged(sites, draws)
            if converged.mean() >= SETTLED_SHARE or goal >= max_iterations:
                break
            goal = min(2 * goal, max_iterations)
        length = next(iter(sites.values())).shape[1]
        chosen = np.linspace(0, length - 1, draws).round().astype(int)
        return {name: values[:, chosen] for name, values in sites.items()}, converged

    def _converged(self, sites: dict[str, np.ndarray], needed: int) -> np.ndarray:
        series = np.stack(list(monitored(self.layout, sites, single_events=False).values()), -1)
        # Data sets become a trailing axis, for estimators that are vectorised over those.
        ranks = rankdata(series, axis=1).transpose(1, 0, 2)[None]
        scores = ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25))
        with np.errstate(all="ignore"):
            slow = (effective_sample_size(scores) < needed) | (
                split_gelman_rubin(scores) > MAX_RHAT
            )
        # A count of events may rightly never change; a chain in which nothing does is stuck.
        varies = np.ptp(ranks[0], axis=0) > 0
        return varies.any(1) & ~(slow & varies).any(1)
