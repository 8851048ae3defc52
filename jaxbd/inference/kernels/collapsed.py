"""The collapsed step: move one field's scales with the field integrated out, then redraw it.

An auxiliary Gaussian observation of the field stands in for the likelihood, as in Titsias and
Papaspiliopoulos (2018), and one accept step corrects for it. The move is exact for any smooth
log density; `noise` and `curvature` affect only its speed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.inference.kernels import kalman
from jaxbd.inference.kernels.loops import open_uniform, to_normal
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


def build_kernel() -> Callable[..., tuple[State, Info]]:
    def kernel(
        rng_key: Array,
        state: State,
        logdensity_fn: LogDensity,
        prior: FieldPrior,
        *,
        field: Array,
        noise: Array,
        curvature: Array,
    ) -> tuple[State, Info]:
        """Move field number `field`.

        `curvature` is a diagonal stand-in for minus the Hessian of the log density in that field,
        and `noise` the variance of the auxiliary observation: the larger, the bolder the move.
        """
        n, dtype = len(noise), state.position.dtype
        uniform = open_uniform(rng_key, 7 * n, dtype)
        normal, uniform = to_normal(uniform[: 2 * n]).reshape(2, n), uniform[2 * n :]

        def part(vector: Array) -> Array:
            return lax.dynamic_slice_in_dim(vector, field * n, n)

        # With `curvature` taken out, the rest of the log density is nearly linear in the field.
        old = part(state.position)
        old_slope = part(state.logdensity_grad) + curvature * old
        auxiliary = old + noise * old_slope + jnp.sqrt(noise) * normal[0]
        shrink = 1 / (1 + noise * curvature)
        own = jax.tree.map(lambda a: a[field], prior)
        chain = kalman.Chain(auxiliary * shrink, noise * shrink, own.persistence, own.unit)
        local, scale = _move_scales(
            uniform[1:], chain, state.local_scales[field], state.global_scales[field], own
        )
        new = kalman.draw_chain(normal[1], chain, local * scale)

        position = lax.dynamic_update_slice_in_dim(state.position, new, field * n, 0)
        value, grad = jax.value_and_grad(logdensity_fn)(position, state.events)
        new_slope = part(grad) + curvature * new

        def tilt(y: Array, slope: Array) -> Array:
            return 0.5 * curvature * y**2 + (auxiliary - y - 0.5 * noise * slope) * slope

        log_ratio = value - state.logdensity + jnp.sum(tilt(new, new_slope) - tilt(old, old_slope))
        scales = state.local_scales.at[field].set(local), state.global_scales.at[field].set(scale)
        return metropolis(
            uniform[0], log_ratio, State(position, *scales, state.events, value, grad), state
        )

    return kernel


def _move_scales(
    uniform: Array, chain: kalman.Chain, local: Array, scale: Array, prior: FieldPrior
) -> tuple[Array, Array]:
    """Global then local, or the reverse of both: reversible, as the accept step needs."""
    edges = len(local)
    flip, for_sweep = uniform[0] < 0.5, uniform[1 : 1 + 4 * edges].reshape(4, edges)
    for_global = uniform[1 + 4 * edges :]

    def turned(values: Array) -> Array:
        return jnp.where(flip, values[::-1], values)

    def move_global(local: Array, scale: Array) -> tuple[Array, Array]:
        return kalman.move_global(for_global, chain, local, scale, prior.horseshoe, prior.jump)

    local, scale = lax.cond(flip, lambda *scales: scales, move_global, local, scale)
    heading = jax.tree.map(lambda a, b: jnp.where(flip, a, b), chain.reversed(), chain)
    typical = prior.jump / chain.unit.mean()
    swept = turned(kalman.sweep_local(for_sweep, heading, turned(local), scale, typical))
    local = jnp.where(prior.horseshoe, swept, local)
    return lax.cond(flip, move_global, lambda *scales: scales, local, scale)


as_top_level_api = algorithm(build_kernel)
