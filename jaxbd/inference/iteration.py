"""The compiled programs of the field samplers: a chunk of iterations, and a batch of evaluations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.inference.curvature import Shapes
from jaxbd.inference.kernels import collapsed, events, gibbs, ridge, slice
from jaxbd.inference.kernels.state import State
from jaxbd.inference.target import Target
from jaxbd.trees.tree import Array

CHUNK = 50
BATCH = 32
COLLAPSED_ACCEPTANCE, RIDGE_ACCEPTANCE, WALK_ACCEPTANCE = 0.6, 0.75, 0.3
SLICE_SWEEPS = 10
"""Sweeps of the slice kernel between recorded draws."""


class Chain(NamedTuple):
    state: State
    key: Array
    log_noise: Array
    """For each field, the tuned factor of the collapsed step's noise."""
    log_step_size: Array


class Tuning(NamedTuple):
    shapes: Shapes
    event_weights: Array
    sweeps: Array
    """Collapsed steps for each field in one iteration."""
    duration: Array


class Chunk(NamedTuple):
    sites: dict[str, Array]
    stats: dict[str, Array]
    positions: Array
    scales: Array
    events: Array
    squared_gradient: Array


def collapsed_chunk(
    target: Target, chain: Chain, tuning: Tuning, gains: Array
) -> tuple[Chain, Chunk]:
    """One iteration for each gain, the rate at which step sizes adapt."""
    prior, shapes, fields = target.field_prior, tuning.shapes, len(chain.log_noise)

    def iterate(chain: Chain, gain: Array) -> tuple[Chain, dict[str, Array]]:
        state, log_noise, accepted = chain.state, chain.log_noise, jnp.zeros_like(gain)
        keys = jax.random.split(chain.key, 4)

        def move_field(
            turn: Array, carry: tuple[State, Array, Array]
        ) -> tuple[State, Array, Array]:
            (state, log_noise, accepted), field = carry, turn % fields
            state, info = collapsed.build_kernel()(
                jax.random.fold_in(keys[1], turn),
                state,
                target.logdensity,
                prior,
                field=field,
                noise=jnp.exp(log_noise[field]) * shapes.field_noise[field],
                curvature=shapes.field_curvature[field],
            )
            log_noise = log_noise.at[field].add(
                gain * (info.acceptance_rate - COLLAPSED_ACCEPTANCE)
            )
            return state, log_noise.clip(-25, 8), accepted + info.acceptance_rate

        if fields:
            turns = fields * tuning.sweeps
            state, log_noise, accepted = lax.fori_loop(
                0, turns, move_field, (state, log_noise, accepted)
            )
            accepted /= turns
        log_size, stats = chain.log_step_size, {"collapsed_acceptance": accepted}
        if state.position.size:
            state, info = ridge.build_kernel()(
                keys[2],
                state,
                target.logdensity,
                prior,
                curvature=shapes.ridge,
                step_size=jnp.exp(log_size),
                duration=tuning.duration,
            )
            log_size += gain * (info.acceptance_rate - RIDGE_ACCEPTANCE)
            stats["ridge_acceptance"] = info.acceptance_rate
        state = _move_scales_and_events(keys[3], state, target, tuning)
        return Chain(
            state, keys[0], log_noise, log_size.clip(-15, jnp.log(ridge.MAX_STEP_SIZE))
        ), stats

    return _record(iterate, target, chain, gains)


def slice_chunk(target: Target, chain: Chain, tuning: Tuning, gains: Array) -> tuple[Chain, Chunk]:
    def iterate(chain: Chain, gain: Array) -> tuple[Chain, dict[str, Array]]:
        def sweep(chain: Chain, _: None) -> tuple[Chain, Array]:
            keys = jax.random.split(chain.key, 3)
            walk = jnp.exp(chain.log_step_size) * tuning.shapes.walk
            state, info = slice.build_kernel()(
                keys[1], chain.state, target.logdensity, target.field_prior, walk=walk
            )
            state = _move_scales_and_events(keys[2], state, target, tuning)
            log_size = chain.log_step_size + gain * (info.acceptance_rate - WALK_ACCEPTANCE)
            return chain._replace(
                state=state, key=keys[0], log_step_size=log_size
            ), info.acceptance_rate

        chain, accepted = lax.scan(sweep, chain, length=SLICE_SWEEPS)
        return chain, {"walk_acceptance": accepted.mean()}

    return _record(iterate, target, chain, gains)


def _move_scales_and_events(key: Array, state: State, target: Target, tuning: Tuning) -> State:
    keys, given = jax.random.split(key), (target.logdensity, target.field_prior)
    if state.global_scales.size:
        state, _ = gibbs.build_kernel()(keys[0], state, *given)
    if state.events.size:
        state, _ = events.build_kernel()(
            keys[1], state, *given, event_prior=target.event_prior, weights=tuning.event_weights
        )
    return state


def _record(
    iterate: Callable[..., Any], target: Target, chain: Chain, gains: Array
) -> tuple[Chain, Chunk]:
    def step(chain: Chain, gain: Array) -> tuple[Chain, tuple[State, dict[str, Array]]]:
        chain, stats = iterate(chain, gain)
        return chain, (chain.state, stats)

    chain, (states, stats) = lax.scan(step, chain._replace(key=as_key(chain.key)), gains)
    sites = jax.vmap(target.sites)(*states[:4])
    scales = jax.vmap(target.field_prior.scales)(states)
    slopes = jnp.mean(states.logdensity_grad**2, 0)
    chain = chain._replace(key=jax.random.key_data(chain.key))
    return chain, Chunk(sites, stats, states.position, scales, states.events, slopes)


def evaluate(target: Target, positions: Array, events: Array) -> tuple[Array, Array]:
    """Log densities and gradients. Finite differences of these are the Hessian, which saves
    compiling second derivatives."""
    return lax.map(lambda position: target.value_and_grad(position, events), positions)


def candidates(target: Target, key: Array, from_prior: Array) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(key[:2]), BATCH)
    return lax.map(lambda key: target.candidate(key, from_prior), keys)


def as_key(data: Array) -> Array:
    # On a CPU this generator is twice as fast as the default under some versions of JAX.
    return jax.random.wrap_key_data(data, impl="threefry4x32")
