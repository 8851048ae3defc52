"""The papers' moves (Magee et al. 2020): an elliptical slice step on each field's increments, then
a random walk on the fields' levels and the other parameters. It is a slow, independent cross-check.
"""

from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.inference.kernels.kalman import recur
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

__all__ = ["as_top_level_api", "build_kernel", "init"]

WALK_STEPS = 2


def build_kernel() -> Callable[..., tuple[State, Info]]:
    def kernel(
        rng_key: Array, state: State, logdensity_fn: LogDensity, prior: FieldPrior, *, walk: Array
    ) -> tuple[State, Info]:
        """The columns of `walk` are the random walk's directions; they must leave increments as
        they are. The move needs no gradient, and leaves the state's stale."""
        scales, fields = prior.scales(state), len(prior.unit)
        n = scales.shape[1] + 1

        def slice_field(position: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            key, field = row
            first, links = position[field * n], jnp.pad(prior.persistence[field], (1, 0))

            def place(steps: Array) -> Array:
                values = recur(links, jnp.append(first, steps * scales[field]))
                return lax.dynamic_update_slice_in_dim(position, values, field * n, 0)

            def loglikelihood(steps: Array) -> Array:
                # BlackJAX would accept a NaN.
                value = logdensity_fn(place(steps), state.events)
                return jnp.where(jnp.isnan(value), -jnp.inf, value)

            steps = prior.increments(position)[field] / scales[field]
            sampler = blackjax.elliptical_slice(loglikelihood, mean=0.0, cov=jnp.ones_like(steps))
            return place(sampler.step(key, sampler.init(steps))[0].position), None

        def walk_once(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Info]:
            keys = jax.random.split(key)
            proposed = carry[0] + walk @ jax.random.normal(keys[0], walk.shape[1:], walk.dtype)
            value = logdensity_fn(proposed, state.events)
            uniform = jax.random.uniform(keys[1], dtype=walk.dtype)
            return metropolis(uniform, value - carry[1], (proposed, value), carry)

        keys, position = jax.random.split(rng_key, fields + WALK_STEPS), state.position
        if fields:
            position, _ = lax.scan(slice_field, position, (keys[:fields], jnp.arange(fields)))
        start = position, logdensity_fn(position, state.events)
        (position, value), info = lax.scan(walk_once, start, keys[fields:])
        return state._replace(position=position, logdensity=value), info.overall()

    return kernel


as_top_level_api = algorithm(build_kernel)
