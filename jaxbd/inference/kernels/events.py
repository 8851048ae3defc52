"""Moves on spike-and-slab events: add one, drop one, resize one, or shift one to a nearby place."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.inference.kernels.loops import open_uniform
from jaxbd.inference.kernels.state import (
    FieldPrior,
    Info,
    LogDensity,
    State,
    algorithm,
    init,
    metropolis,
)
from jaxbd.trees.tree import Array

__all__ = ["EventPrior", "as_top_level_api", "build_kernel", "init", "propose"]

REACH = 3
"""The most places by which one move shifts an event."""


class EventPrior(NamedTuple):
    """For each place, the log odds of an event and the Beta(alpha, beta) prior of its size.

    An event shifts only between neighbouring places of one `group`, which share their prior.
    """

    log_odds: Array
    alpha: Array
    beta: Array
    log_beta_function: Array
    group: Array


def _log_slab_over_proposal(size: Array, prior: EventPrior) -> Array:
    """Both on the logit scale, where the proposal is logistic: it needs no rejection loop."""
    centre, spread = _proposal(prior)
    standard = (jax.scipy.special.logit(size) - centre) / spread
    proposal = -jnp.log(spread) - jnp.abs(standard) - 2 * jnp.log1p(jnp.exp(-jnp.abs(standard)))
    slab = prior.alpha * jnp.log(size) + prior.beta * jnp.log1p(-size) - prior.log_beta_function
    return slab - proposal


def _proposal(prior: EventPrior) -> tuple[Array, Array]:
    variance = sum(1 / a + 0.7 / a**2 for a in (prior.alpha, prior.beta))
    return jnp.log(prior.alpha / prior.beta), 0.6 * jnp.sqrt(variance)


def propose(
    uniform: Array, events: Array, prior: EventPrior, weights: Array
) -> tuple[Array, Array]:
    """New events, and their log prior ratio with the Hastings term."""
    on, places = events > 0, len(events)
    count, kind = on.sum().astype(events.dtype), (4 * uniform[0]).astype(int)
    adds, drops, shifts = kind == 0, kind == 1, kind == 3
    running = jnp.cumsum(jnp.where(adds, weights, on))
    place = jnp.minimum(jnp.sum(running < uniform[1] * running[-1]), places - 1)
    own, old = jax.tree.map(lambda a: a[place], (prior, events))

    centre, spread = _proposal(own)
    size = jax.nn.sigmoid(centre + spread * jax.scipy.special.logit(uniform[2]))
    distance = (2 * REACH * uniform[2]).astype(int) - REACH
    other = place + distance + (distance >= 0)
    reachable = (other >= 0) & (other < places) & (prior.group[other % places] == own.group)
    other = jnp.where(shifts & reachable, other, place)

    arrives, leaves = _log_slab_over_proposal(jnp.stack([size, old]), own)
    log_add = own.log_odds - jnp.log(weights[place] / weights.sum())
    log_ratio = jnp.stack(
        [
            log_add - jnp.log(count + 1) + arrives,
            jnp.log(count) - log_add - leaves,
            arrives - leaves,
            jnp.where(reachable, 0.0, -jnp.inf),
        ]
    )[kind]
    new = jnp.where(drops, 0, jnp.where(shifts, events[other], size))
    proposed = events.at[other].set(old).at[place].set(new)
    possible = on[place] != adds
    return jnp.where(possible, proposed, events), jnp.where(possible, log_ratio, -jnp.inf)


def build_kernel() -> Callable[..., tuple[State, Info]]:
    def kernel(
        rng_key: Array,
        state: State,
        logdensity_fn: LogDensity,
        prior: FieldPrior,
        *,
        event_prior: EventPrior,
        weights: Array,
        moves: int = 4,
    ) -> tuple[State, Info]:
        """Make `moves` moves. Additions are tried at each place in proportion to `weights`."""

        def move(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Info]:
            events, value = carry
            proposed, log_ratio = propose(uniform, events, event_prior, weights)
            new = logdensity_fn(state.position, proposed)
            return metropolis(uniform[3], new - value + log_ratio, (proposed, new), carry)

        uniform = open_uniform(rng_key, 4 * moves, state.position.dtype).reshape(moves, 4)
        (events, _), info = lax.scan(move, (state.events, state.logdensity), uniform)
        value, grad = jax.value_and_grad(logdensity_fn)(state.position, events)
        state = state._replace(events=events, logdensity=value, logdensity_grad=grad)
        return state, info.overall()

    return kernel


as_top_level_api = algorithm(build_kernel)
