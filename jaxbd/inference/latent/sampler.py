"""Chains that move a latent tree and the process's parameters in turn."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxbd.inference.field_sampler import LEARNING_SHARE, FieldSampler, adaptation_gain
from jaxbd.inference.iteration import Chain, Chunk, Pace, Tuning, collapsed_chunk, step_shrinkage
from jaxbd.inference.latent import metric
from jaxbd.inference.latent.first_trees import starting_trees
from jaxbd.inference.latent.joint import Joint, Process
from jaxbd.inference.latent.step import Effort, Report, step
from jaxbd.inference.start import new_key
from jaxbd.inference.target import Target, build_target
from jaxbd.inference.workers import Workers
from jaxbd.processes.program import Program, trace

ACCEPTANCE = 0.75
LEAPFROGS = 12, 60
"""On average, for the whole posterior and for the ridge."""
REGRAFTS_PER_SAMPLE = 2
"""With one, the topology is by far the slowest part."""
_RETUNE_EVERY = 10


class TreeSampler(FieldSampler):
    """Each iteration is one step of the tree and a few of the field sampler given that tree."""

    default_warmup = 300
    default_max_draws = 20_000
    pace_length = 5
    changing = (*FieldSampler.changing, "trees", "_seed", "_metrics", "_log_sizes")

    def __init__(
        self, joint: Joint, chains: int, seed: np.random.Generator, workers: Workers
    ) -> None:
        self._joint, (self._seed, of_fields) = joint, seed.spawn(2)
        self.trees = starting_trees(joint, chains, self._seed, workers)
        moves, slots = 1 + bool(joint.clocks), 2 * len(joint.taxa) - 1
        scalars = joint.own.size - len(joint.clocks) * slots
        self._metrics = [metric.first_metric(scalars, 1 + len(joint.clocks), slots)] * moves
        self._log_sizes = np.full((chains, moves), -2.0)
        self._history: list[Report] = []
        example = (
            self.trees[0],
            joint.any_process,
            new_key(self._seed),
            self._efforts()[0],
            self._metrics,
        )
        self._step = trace(partial(step, joint), *example)
        target = build_target(joint.given_tree, joint.process, self.trees[0])
        targets = [target.given(tree) for tree in self.trees]
        super().__init__(_advance, targets, chains, of_fields, workers)

    def warm_up(self, iterations: int, report: Callable[[int], None]) -> None:
        self._history, self._learning = [], LEARNING_SHARE * iterations
        super().warm_up(iterations, report)
        self._history = []

    def _run(self, gains: np.ndarray) -> list[Chunk]:
        rows = [self._iterate(gain) for gain in gains]
        return [jax.tree.map(lambda *each: np.stack(each), *own) for own in zip(*rows, strict=True)]

    def _iterate(self, gain: float) -> list[Chunk]:
        states = [Process(chain.state.position, chain.state.events) for chain in self._chains]
        calls = [
            (self._step, tree, process, new_key(self._seed), effort, self._metrics)
            for tree, process, effort in zip(self.trees, states, self._efforts(), strict=True)
        ]
        self.trees, reports = map(
            list, zip(*self._workers.map(Program.__call__, calls), strict=True)
        )
        if gain:
            self._adapt(reports)
        self._targets = [t.given(tree) for t, tree in zip(self._targets, self.trees, strict=True)]
        chunks = super()._run(np.full(self.pace_length, gain / 2))
        return [
            self._record(jax.tree.map(lambda a: a[-1], chunk), report)
            for chunk, report in zip(chunks, reports, strict=True)
        ]

    def _record(self, chunk: Chunk, report: Report) -> Chunk:
        joint = self._joint
        sites = {name: value for name, value in chunk.sites.items() if name not in joint.clocks}
        stats = {
            "tree_acceptance_rate": report.acceptance_rates[0],
            "regraft_rate": report.regraft_rate,
        }
        if joint.scored:
            sites[f"{joint.site}_log_likelihood"] = report.log_likelihood
        return Chunk(sites, chunk.stats | stats, chunk.states)

    def _efforts(self) -> list[Effort]:
        moves = self._log_sizes.shape[1]
        leapfrogs = np.ceil(LEAPFROGS[:moves] * self._seed.uniform(0.5, 1.5, moves)).astype(int)
        regrafts = np.int64(max(8, REGRAFTS_PER_SAMPLE * len(self._joint.taxa)))
        shrink = step_shrinkage(moves, self._seed)
        return [Effort(regrafts, leapfrogs, sizes) for sizes in np.exp(self._log_sizes) * shrink]

    def _adapt(self, reports: list[Report]) -> None:
        self._history += reports
        done = len(self._history) // len(reports)
        rates = np.array([report.acceptance_rates for report in reports])
        gain = adaptation_gain(done)
        self._log_sizes = np.clip(self._log_sizes + gain * (rates - ACCEPTANCE), -12, 0.5)
        if done % _RETUNE_EVERY == 0 and done < self._learning:
            recent = self._history[len(reports) * (done // 2) :]
            seen = jax.tree.map(lambda *each: np.stack(each), *recent)
            self._metrics = [
                metric.learn(old, seen.keys, seen.position[:, move], seen.grads[:, move])
                for move, old in enumerate(self._metrics)
            ]


def _advance(target: Target, chain: Chain, tuning: Tuning, pace: Pace) -> tuple[Chain, Chunk]:
    """The tree has moved since the chain's density was stored."""
    point, whole = (chain.state.position, chain.state.events), target.value_and_grad
    # Traced again, so that what depends on the tree alone is computed once.
    target = target._replace(value_and_grad=trace(lambda *at: whole(*at), *point))
    value, grad = target.value_and_grad(*point)
    state = chain.state._replace(logdensity=value, logdensity_grad=grad)
    return collapsed_chunk(target, chain._replace(state=state), tuning, pace)
