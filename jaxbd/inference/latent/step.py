"""One iteration on the tree: a sweep of topology moves, then Hamiltonian moves on all numbers.

A position is the tree's own parameters, the clocks last, followed by the ratios. One move follows
the whole posterior. With a lognormal clock another follows the ridge between rates and times: it
holds each branch's length in substitutions, and so needs no sequence likelihood on its way.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.inference.kernels.state import metropolis
from jaxbd.inference.latent.joint import Joint, Process, Trace, log_length_scale
from jaxbd.inference.latent.metric import Metric, clade_keys
from jaxbd.inference.latent.ratios import Ratios
from jaxbd.inference.latent.regraft import PRECISION, Regraft
from jaxbd.priors import clocks
from jaxbd.sequences.evolution import log_likelihood
from jaxbd.trees.genealogy import Genealogy
from jaxbd.trees.tree import Array


class TreeState(NamedTuple):
    own: Array
    genealogy: Genealogy


class Effort(NamedTuple):
    """Each array has a value for each Hamiltonian move, the ridge's last."""

    regrafts: Array
    leapfrogs: Array
    step_sizes: Array


class Report(NamedTuple):
    log_likelihood: Array
    regraft_rate: Array
    acceptance_rates: Array
    keys: Array
    position: Array
    grads: Array


def step(
    joint: Joint,
    state: TreeState,
    process: Process,
    key: Array,
    effort: Effort,
    metrics: list[Metric],
) -> tuple[TreeState, Report]:
    keys = jax.random.split(jax.random.wrap_key_data(key), 3)

    def at(genealogy: Genealogy) -> Trace:
        return joint.trace(process, state.own, lambda _: (genealogy, 0.0))

    genealogy, changed, now = state.genealogy, jnp.zeros(()), at(state.genealogy)
    if joint.taxa.topology is None and len(joint.taxa) + (not joint.bounds.crown) > 2:
        moves = Regraft(
            joint.sequences(now),
            lambda genealogy: joint.log_prior(at(genealogy)),
            jnp.asarray(now.process.age, float),
            joint.bounds.crown,
            (joint.taxa.oldest > 0) & joint.has_ancestors,
        )
        genealogy, changed = moves.sweep(keys[0], genealogy, effort.regrafts)
    surface, clades = _Surface(joint, process, genealogy), clade_keys(genealogy.parents)
    proposals = [surface.whole, surface.ridge][: len(metrics)]
    position = jnp.concatenate([state.own, surface.ratios.coordinates(now.process)])

    def turn(carried: Any, i: Array) -> tuple[Any, Any]:
        def propose(move: int) -> tuple[Array, ...]:
            pace = effort.step_sizes[move], effort.leapfrogs[move]
            path = partial(_leapfrog, jax.random.fold_in(keys[1], move), *pace)
            return proposals[move](path, metrics[move], clades, carried[0])

        # The first turn only learns the density, which is then compiled once.
        branches = [lambda: (carried[0], jnp.inf, carried[0])]
        new, log_ratio, grad = lax.switch(
            i, branches + [partial(propose, m) for m in range(len(metrics))]
        )
        value, found = surface.exact(new)
        uniform = jax.random.uniform(jax.random.fold_in(keys[2], i))
        kept, info = metropolis(
            uniform, log_ratio + value - carried[1], (new, value, found), carried
        )
        return kept, (info.acceptance_rate, carried[0], grad)

    first = position, jnp.zeros(()), (TreeState(state.own, genealogy), jnp.zeros(()))
    (_, _, (state, likelihood)), seen = lax.scan(turn, first, np.arange(1 + len(metrics)))
    rates, positions, grads = (each[1:] for each in seen)
    return state, Report(likelihood, changed, rates, clades, positions, grads)


class _Surface:
    """The densities of a position, for one topology."""

    def __init__(self, joint: Joint, process: Process, genealogy: Genealogy) -> None:
        self.joint, self.process, self.ratios = joint, process, Ratios(genealogy, joint.bounds)
        self._size = joint.own.size
        self._scalars = self._size - len(joint.clocks) * len(genealogy.parents)

    def _trace(self, position: Array, *, held: bool = False) -> Trace:
        own, coordinates = position[: self._size], position[self._size :]
        return self.joint.trace(
            self.process, own, partial(self.ratios.place, coordinates), held=held
        )

    def _likelihood(self, trace: Trace, dtype: Any) -> Array:
        parts = self.joint.sequences(trace)
        terms = (log_likelihood(each, trace.genealogy, patterns, dtype) for each, patterns in parts)
        return sum(terms, jnp.zeros(()))

    def exact(self, position: Array) -> tuple[Array, tuple[TreeState, Array]]:
        trace = self._trace(position)
        likelihood, state = self._likelihood(trace, position.dtype), position[: self._size]
        found = TreeState(state, trace.genealogy), likelihood
        return self.joint.log_prior(trace) + likelihood, found

    def _scaling(
        self, metric: Metric, clades: Array, moving: Array
    ) -> Callable[[Array, bool], Array]:
        """Multiplication by the root of the inverse mass matrix, or by its transpose."""
        root, count = metric.root * moving[: self._scalars, None], self._scalars
        scales = metric.for_slots(clades) * moving[count:]
        return lambda x, transposed: jnp.append(
            (root.T if transposed else root) @ x[:count], scales * x[count:]
        )

    def whole(self, path: Any, metric: Metric, clades: Array, position: Array) -> tuple[Array, ...]:
        """The path's end, its log Hastings ratio, and the gradient at its start."""

        def guide(position: Array) -> Array:
            # A path is reversible whatever guides it, so single precision costs no exactness.
            trace = self._trace(position)
            return self.joint.log_prior(trace) + self._likelihood(trace, PRECISION)

        moving = jnp.append(np.ones(self._size, bool), self.ratios.free)
        end, log_ratio, grad = path(
            jax.grad(guide), self._scaling(metric, clades, moving), position
        )
        return end, log_ratio, grad * moving

    def ridge(self, path: Any, metric: Metric, clades: Array, position: Array) -> tuple[Array, ...]:
        def with_clocks(position: Array, values: list[Array]) -> Array:
            return jnp.concatenate([position[: self._scalars], *values, position[self._size :]])

        before, lengths, stretch = self._trace(position), [], 0.0
        for site in (before.sites[name] for name in self.joint.clocks):
            offset, spread = log_length_scale(site["infer"][clocks.KEY], before.genealogy.durations)
            lengths.append(offset + spread * site["value"])
            stretch += jnp.log(spread).sum()
        moving = jnp.append(self.joint.on_ridge, self.ratios.free)
        slope = jax.grad(lambda position: self.joint.log_prior(self._trace(position, held=True)))
        scaling = self._scaling(metric, clades, moving)
        end, log_ratio, grad = path(slope, scaling, with_clocks(position, lengths))
        after = self._trace(end, held=True)
        steps = [after.sites[name]["value"] for name in self.joint.clocks]
        return with_clocks(end, steps), log_ratio + stretch + after.held_log_jacobian, grad * moving


def _leapfrog(
    key: Array,
    size: Array,
    count: Array,
    slope: Callable[[Array], Array],
    scaling: Callable[[Array, bool], Array],
    position: Array,
) -> tuple[Array, Array, Array]:
    def leap(i: Array, path: tuple[Array, ...]) -> tuple[Array, ...]:
        position, momentum, first = path
        grad = slope(position)
        momentum += jnp.where((i == 0) | (i == count), size / 2, size) * scaling(grad, True)
        position += jnp.where(i == count, 0, size) * scaling(momentum, False)
        return position, momentum, jnp.where(i == 0, grad, first)

    kick = jax.random.normal(key, position.shape)
    end, momentum, grad = lax.fori_loop(0, count + 1, leap, (position, kick, position))
    return end, (kick @ kick - momentum @ momentum) / 2, grad
