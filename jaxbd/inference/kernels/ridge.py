"""The ridge step: Hamiltonian Monte Carlo on the fields and all other parameters, given the scales.

The metric is the prior's tridiagonal precision plus a fixed diagonal and low-rank stand-in for the
curvature of the log density, so a step is linear in the number of epochs. It depends only on the
scales, which this move holds fixed, so the move is exact.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxbd.inference.kernels.kalman import recur
from jaxbd.inference.kernels.loops import open_uniform, scan, to_normal
from jaxbd.inference.kernels.state import (
    FieldPrior,
    Info,
    LogDensity,
    State,
    algorithm,
    init,
    metropolis,
)
from jaxbd.processes import parallel
from jaxbd.trees.tree import Array

__all__ = ["Curvature", "as_top_level_api", "build_kernel", "init"]

MAX_STEP_SIZE = 1.0
"""Larger steps suit the middle of a posterior, but stick in its tails."""
MAX_STEPS = 32
DIVERGENCE = 1000.0
"""A path whose energy varies by more than this is abandoned."""


class Curvature(NamedTuple):
    """The positive semi-definite matrix diag(diagonal) + factor · diag(signs) · factorᵀ."""

    diagonal: Array
    factor: Array
    signs: Array


class _Path(NamedTuple):
    steps: Array
    z: Array
    momentum: Array
    force: Array
    shift: Array
    logdensity: Array
    grad: Array
    log_ratio: Array
    extremes: Array


class _Root(NamedTuple):
    """R with R Rᵀ = (prior precision + diagonal)⁻¹: x[i] = link[i] x[i-1] + scale[i] z[i]."""

    link: Array
    scale: Array

    def times(self, z: Array) -> Array:
        return recur(self.link, self.scale * z)

    def transposed_times(self, x: Array) -> Array:
        return (self.scale * recur(jnp.roll(self.link, -1), x, reverse=True).T).T


def _precisions(diagonal: Array, link: Array, variance: Array) -> Array:
    """Of each node, from its own curvature and what all later nodes pass back to it."""
    if parallel.on_accelerator():
        steps = link, link * diagonal, variance, 1 + variance * diagonal
        _, above, _, below = parallel.running_products(steps, reverse=True)
        return diagonal + jnp.pad((above / below)[1:], (0, 1))

    def absorb(passed: Array, row: Array) -> tuple[Array, Array]:
        precision = row[0] + passed
        return row[1] * precision / (1 + row[2] * precision), precision

    return scan(absorb, jnp.zeros((), variance.dtype), (diagonal, link, variance), reverse=True)


def _factorize(state: State, prior: FieldPrior, diagonal: Array) -> tuple[_Root, Array]:
    """The root, and the gradient in z of the prior's log density at the current position."""
    size = len(state.position)

    def on_nodes(edges: Array) -> Array:
        """Each edge's value at the node that it leads to; 0 where none arrives."""
        flat = jnp.pad(edges, ((0, 0), (1, 0))).ravel()
        return jnp.pad(flat, (0, size - len(flat)))

    scales = prior.scales(state)
    persistence, tau = on_nodes(prior.persistence), on_nodes(scales)
    steps = on_nodes(prior.increments(state.position) / scales)
    precision = _precisions(diagonal, persistence**2, tau**2)
    freedom = 1 / (1 + tau**2 * precision)
    scale = jnp.sqrt(jnp.where(persistence > 0, freedom * tau**2, 1 / precision))
    root = _Root(persistence * freedom, scale)
    pull = root.transposed_times(jnp.roll(root.link * tau * precision * steps, -1))
    return root, pull - jnp.sqrt(freedom) * steps


def _low_rank_root(factor: Array, signs: Array) -> tuple[Array, Array]:
    """A and B such that K = I + A Bᵀ has K Kᵀ = (I + factor · diag(signs) · factorᵀ)⁻¹."""
    gram, identity = factor.T @ factor, jnp.eye(len(signs), dtype=factor.dtype)
    # With small scales few directions are free, and the Gram matrix is singular.
    jitter = jnp.finfo(factor.dtype).eps ** 0.7 * (1 + jnp.diag(gram))
    outer = jnp.linalg.cholesky(gram + identity * jitter)
    inner = jnp.linalg.cholesky(identity + (outer.T * signs) @ outer)
    basis = solve_triangular(outer, identity, lower=True) @ factor.T
    return (solve_triangular(inner, identity, lower=True) - identity) @ basis, basis


def _between(old: Array, new: Array, share: Array) -> Array:
    """Even in the log chance of escaping each event, which is what a rate can mimic."""
    partial = -jnp.expm1((1 - share) * jnp.log1p(-old) + share * jnp.log1p(-new))
    return jnp.where((share == 1) | (old == new), new, partial)


def build_kernel() -> Callable[..., tuple[State, Info]]:
    def kernel(
        rng_key: Array,
        state: State,
        logdensity_fn: LogDensity,
        prior: FieldPrior,
        *,
        curvature: Curvature,
        step_size: Array,
        duration: Array = 1.5,
        switch: tuple[Array, Array] | None = None,
    ) -> tuple[State, Info]:
        """Integrate for about `duration`, in radians of the metric's own oscillation.

        `switch` proposes other events, with their log prior and Hastings ratio. They fade in along
        the path, so that fields which stood in for an event have time to give way to it.
        """
        new_events, log_odds = switch or (state.events, 0.0)
        root, prior_slope = _factorize(state, prior, curvature.diagonal)
        left, right = _low_rank_root(root.transposed_times(curvature.factor), curvature.signs)
        size = len(state.position)
        uniform = open_uniform(rng_key, 1 + size + size % 2, state.position.dtype)
        kick = to_normal(uniform[1:])[:size]
        steps = jnp.minimum(jnp.ceil(duration / (2 * jnp.arctan(step_size / 2))), MAX_STEPS)
        # Shortening the drift so makes leapfrog exact for a Gaussian that matches the metric,
        # wherever its mean: the many directions that only the prior constrains add no error.
        drift = step_size / (1 + step_size**2 / 4)

        def force(z: Array, shift: Array, grad: Array) -> Array:
            slope = root.transposed_times(grad + curvature.diagonal * shift) + prior_slope - z
            return slope + (left @ slope) @ right

        def leap(path: _Path) -> _Path:
            momentum = path.momentum + step_size / 2 * path.force
            z = path.z + drift * (momentum + (right @ momentum) @ left)
            shift = root.times(z)
            events = _between(state.events, new_events, (path.steps + 1) / steps)
            value, grad = jax.value_and_grad(logdensity_fn)(state.position + shift, events)
            pushed = force(z, shift, grad)
            momentum += step_size / 2 * pushed
            prior_gain = z * (prior_slope - z / 2) + curvature.diagonal * shift**2 / 2
            gain = value - state.logdensity + jnp.sum(prior_gain + (kick**2 - momentum**2) / 2)
            extremes = jnp.maximum(path.extremes, jnp.stack([gain, -gain]))
            return _Path(path.steps + 1, z, momentum, pushed, shift, value, grad, gain, extremes)

        def going(path: _Path) -> Array:
            return (path.steps < steps) & (path.extremes.sum() < DIVERGENCE)

        zero, none = jnp.zeros_like(kick), jnp.zeros_like(state.logdensity)
        pushed = force(zero, zero, state.logdensity_grad)
        start = _Path(none, zero, kick, pushed, zero, *state[-2:], none, jnp.stack([none, none]))
        end = lax.while_loop(going, leap, start)
        # The energy's range is the same along the reversed path, so giving up on it is reversible.
        log_ratio = jnp.where(end.extremes.sum() >= DIVERGENCE, -jnp.inf, end.log_ratio + log_odds)
        moved = state._replace(
            position=state.position + end.shift,
            events=new_events,
            logdensity=end.logdensity,
            logdensity_grad=end.grad,
        )
        return metropolis(uniform[0], log_ratio, moved, state)

    return kernel


as_top_level_api = algorithm(build_kernel)
