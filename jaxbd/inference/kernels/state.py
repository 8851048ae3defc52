"""What every move shares: the state, the prior that it integrates, and the BlackJAX wrapper.

The target is exp(logdensity_fn(position, events)) times the priors in `FieldPrior` and
`EventPrior`. A position is F fields of n values each, end to end, then any other parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm

from jaxbd.trees.tree import Array

LogDensity = Callable[[Array, Array], Array]


class FieldPrior(NamedTuple):
    """y[i+1] ~ Normal(persistence[i] · y[i], local[i] · global · unit[i]), with a flat y[0].

    Scales are half-Cauchy(0, 1); the local ones stay at 1 unless the field is a horseshoe.
    """

    unit: Array
    persistence: Array
    horseshoe: Array
    jump: Array
    """The size of an increment that counts as large; it shapes proposals only."""

    def fields(self, position: Array) -> Array:
        count, edges = self.unit.shape
        return position[: count * (edges + 1)].reshape(count, edges + 1)

    def increments(self, position: Array) -> Array:
        fields = self.fields(position)
        return fields[:, 1:] - self.persistence * fields[:, :-1]

    def scales(self, state: State) -> Array:
        return state.local_scales * state.global_scales[..., None] * self.unit


class State(NamedTuple):
    position: Array
    local_scales: Array
    global_scales: Array
    events: Array
    logdensity: Array
    logdensity_grad: Array


class Info(NamedTuple):
    acceptance_rate: Array
    is_accepted: Array

    def overall(self) -> Info:
        """One summary of a stack of moves."""
        return Info(self.acceptance_rate.mean(), self.is_accepted.any())


def init(
    position: Array, logdensity_fn: LogDensity, prior: FieldPrior, events: Array | None = None
) -> State:
    """The state at a position, with every scale at its prior median."""
    events = jnp.zeros(0) if events is None else events
    value, grad = jax.value_and_grad(logdensity_fn)(position, events)
    return State(
        position, jnp.ones_like(prior.unit), jnp.ones_like(prior.jump), events, value, grad
    )


def metropolis(uniform: Array, log_ratio: Array, proposed: Any, current: Any) -> tuple[Any, Info]:
    """Accept or reject; a NaN ratio rejects."""
    rate = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    take = uniform < rate
    return jax.tree.map(lambda a, b: jnp.where(take, a, b), proposed, current), Info(rate, take)


def algorithm(build_kernel: Callable[[], Callable[..., Any]]) -> Callable[..., SamplingAlgorithm]:
    """The `as_top_level_api` of a move: it fixes the target and the move's own parameters."""

    def as_top_level_api(
        logdensity_fn: LogDensity, prior: FieldPrior, *, events: Array | None = None, **options: Any
    ) -> SamplingAlgorithm:
        kernel = build_kernel()
        return SamplingAlgorithm(
            lambda position, rng_key=None: init(position, logdensity_fn, prior, events),
            lambda rng_key, state: kernel(rng_key, state, logdensity_fn, prior, **options),
        )

    return as_top_level_api
