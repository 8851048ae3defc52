"""The conjugate update of the scales given the increments (Makalic and Schmidt 2016)."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxbd.inference.kernels.loops import open_uniform
from jaxbd.inference.kernels.state import (
    FieldPrior,
    Info,
    LogDensity,
    State,
    algorithm,
    init,
)
from jaxbd.trees.tree import Array

__all__ = ["as_top_level_api", "build_kernel", "init"]


def build_kernel() -> Callable[..., tuple[State, Info]]:
    def kernel(
        rng_key: Array, state: State, logdensity_fn: LogDensity, prior: FieldPrior
    ) -> tuple[State, Info]:
        """A squared half-Cauchy is an inverse gamma mixture of inverse gammas: draw the mixing
        variable given the scale, then the scale given it and the increments."""
        fields, edges = prior.unit.shape
        whole, half = divmod(edges + 1, 2)
        width = 2 * edges + whole + 3
        uniform = open_uniform(rng_key, fields * width, state.position.dtype).reshape(fields, width)
        mixing, own, total, spare = jnp.split(-jnp.log(uniform), [edges, 2 * edges, width - 3], 1)
        # Gamma((edges + 1) / 2) from exponentials, without a rejection loop.
        gamma = total.sum(1) + half * spare[:, 0] * jnp.cos(jnp.pi * uniform[:, -2]) ** 2

        energy = (prior.increments(state.position) / prior.unit) ** 2 / 2
        local, scale = state.local_scales**2, state.global_scales**2
        local = (mixing / (1 + 1 / local) + energy / scale[:, None]) / own
        local = jnp.where(prior.horseshoe[:, None], local, 1)
        scale = (spare[:, 2] / (1 + 1 / scale) + jnp.sum(energy / local, 1)) / gamma
        state = state._replace(local_scales=jnp.sqrt(local), global_scales=jnp.sqrt(scale))
        return state, Info(jnp.ones((), scale.dtype), jnp.asarray(True))

    return kernel


as_top_level_api = algorithm(build_kernel)
