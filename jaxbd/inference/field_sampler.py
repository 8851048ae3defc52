"""The collapsed and slice samplers on the host: their warm-up, and chunks of draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxbd.inference import curvature
from jaxbd.inference.iteration import BATCH, CHUNK, Chain, Chunk, Tuning, evaluate
from jaxbd.inference.kernels.state import State
from jaxbd.inference.start import new_key, starting_states
from jaxbd.inference.target import Target
from jaxbd.inference.workers import Workers

MOST_DENSE_OTHERS = 200
"""Beyond so many parameters outside the fields, they get a diagonal metric and no Hessian."""


class FieldSampler:
    """Chains for one or more targets of equal structure. The chains of a target share a metric."""

    default_warmup = 400
    default_max_draws = 100_000

    def __init__(
        self,
        advance: Callable[..., tuple[Chain, Chunk]],
        targets: Sequence[Target],
        chains: int,
        seed: np.random.Generator,
        workers: Workers,
    ) -> None:
        self._advance, self._workers, self._per_target = advance, workers, chains
        self._targets = [target for target in targets for _ in range(chains)]
        seeds = seed.spawn(len(self._targets))
        self._chains = [
            Chain(state, new_key(own), np.full(len(state.global_scales), -1.0), np.float64(-1.0))
            for state, own in zip(
                starting_states(self._targets, seeds, workers), seeds, strict=True
            )
        ]
        self._tunings: list[Tuning] = []
        self._estimates = [_Estimates(target, self._chains[0].state) for target in targets]

    def warm_up(self, iterations: int, report: Callable[[int], None]) -> None:
        """Adapt the metric for most of the way and the step sizes throughout."""
        chunks, latest = -(-iterations // CHUNK), []
        for i in range(max(chunks, not self._tunings)):
            if (i < 4 or (i % 2 == 0 and i < 0.8 * chunks)) and (latest or not self._tunings):
                # Early Hessians come from far off the posterior, so they are forgotten quickly.
                self._retune(latest, weight=min(1.0, 2 / max(i, 1)) if i < 8 else 4 / (i + 4))
            if chunks:
                latest = self._run((i * CHUNK + np.arange(CHUNK) + 5.0) ** -0.6 * 2)
                report(CHUNK)

    def draw(self) -> list[Chunk]:
        """One chunk from every chain, target by target."""
        return self._run(np.zeros(CHUNK))

    def _run(self, gains: np.ndarray) -> list[Chunk]:
        calls = zip(self._targets, self._chains, self._tunings, strict=True)
        results = self._workers.map(self._advance, [(*call, gains) for call in calls])
        self._chains = [chain for chain, _ in results]
        return [chunk for _, chunk in results]

    def _retune(self, chunks: list[Chunk], weight: float) -> None:
        hessians, tunings = self._hessians(), []
        for i, estimates in enumerate(self._estimates):
            own = slice(i * self._per_target, (i + 1) * self._per_target)
            estimates.update(hessians[own], chunks[own], weight)
            tunings += [estimates.tuning()] * self._per_target
        self._tunings = tunings

    def _hessians(self) -> list[np.ndarray]:
        """Minus the Hessian where each chain stands, by forward differences of the gradient."""
        size, dense = len(self._chains[0].state.position), len(self._estimates[0].hessian)
        step, states = 1e-6, [chain.state for chain in self._chains]
        rows = [np.zeros((len(states), 0, dense))]
        for first in range(0, dense + 1, BATCH):
            # The first point is the state itself: a move may have left its gradient stale.
            shifts = step * np.eye(BATCH, size, first - 1)
            calls = [
                (t, s.position + shifts, s.events)
                for t, s in zip(self._targets, states, strict=True)
            ]
            rows.append(np.stack([g[:, :dense] for _, g in self._workers.map(evaluate, calls)]))
        grads = np.concatenate(rows, 1)
        return list((grads[:, :1] - grads[:, 1 : dense + 1]) / step)


class _Estimates:
    """Running averages over the warm-up of one target."""

    def __init__(self, target: Target, state: State) -> None:
        self.prior = jax.device_get(target.field_prior)
        size, in_fields = len(state.position), self.prior.unit.size + len(self.prior.unit)
        dense = size if size - in_fields <= MOST_DENSE_OTHERS else in_fields
        self.hessian = np.zeros((dense, dense))
        self.rest = np.ones(size - dense)
        self.variances = np.ones(size)
        self.squared_scales = (0.02 * self.prior.jump[:, None]) ** 2 * np.ones_like(self.prior.unit)
        self.occupancy = np.zeros(len(state.events))

    def update(self, hessians: list[np.ndarray], chunks: list[Chunk], weight: float) -> None:
        def blend(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return old + weight * (new - old)

        # A chain on the edge of the support has no usable differences.
        if usable := [(h + h.T) / 2 for h in hessians if np.isfinite(h).all()]:
            self.hessian = blend(self.hessian, np.mean(usable, 0))
        if not chunks:
            return
        jump = self.prior.jump[:, None]
        scales = np.concatenate([chunk.scales for chunk in chunks]).clip(1e-3 * jump, jump)
        self.squared_scales = blend(self.squared_scales, np.mean(scales**2, 0))
        self.variances = blend(self.variances, np.mean([c.positions.var(0) for c in chunks], 0))
        self.occupancy = blend(self.occupancy, np.mean([c.events > 0 for c in chunks], (0, 1)))
        # For a Gaussian both 1 / variance and the mean squared gradient are the precision; their
        # geometric mean is good even while the chains still move too little.
        dense = len(self.hessian)
        slopes = np.mean([c.squared_gradient[dense:] for c in chunks], 0)
        self.rest = np.sqrt(slopes / (self.variances[dense:] + 1e-12))

    def tuning(self) -> Tuning:
        shapes = curvature.shapes(
            self.hessian, self.rest, self.prior, np.sqrt(self.squared_scales), self.variances
        )
        weights = 1 / max(len(self.occupancy), 1) + np.minimum(self.occupancy, 0.2)
        return jax.device_put(Tuning(shapes, weights, np.int64(SWEEPS), np.float64(DURATION)))


SWEEPS, DURATION = 2, 1.5
