"""Trees of extant tips with a given number of tips.

Their branching ages are independent, with distribution function H(t) / H(start), where H is as in
`conditions.log_branching_odds`. So the first branching of a clade is the oldest of its k ages, and
the other k - 1 fall to its left and right in any split with equal chance.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, softplus

from jaxbd.processes.episodic.hazards import event_chances, search, wait_and_choice
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.growth import Step, grow
from jaxbd.trees.tree import Array, Kind, Tree


class Depths(NamedTuple):
    """The odds H / (1 - H), whose slope is exponential within each epoch."""

    edges: Array
    growth: Array
    log_slope: Array
    """At each young edge."""
    log_odds: Array
    """At each edge."""

    def age(self, log_quantile: Array) -> Array:
        log_h = log_sigmoid(self.log_odds[-1]) + log_quantile
        log_odds = jnp.minimum(log_h - jnp.log(-jnp.expm1(log_h)), self.log_odds[-1])
        epoch = search(self.log_odds[1:-1], log_odds, side="left")
        growth = self.growth[epoch]
        rest = -jnp.expm1(self.log_odds[epoch] - log_odds)
        x = log_odds - self.log_slope[epoch] + jnp.log(rest * jnp.abs(growth))
        offset = jnp.where(growth > 0, softplus(x), jnp.log1p(-jnp.exp(x))) / growth
        return jnp.fmin(self.edges[epoch] + offset, self.edges[epoch + 1])


def depths(parameters: Parameters) -> Depths:
    parameters = parameters.extant_only()
    age, widths = parameters.age, parameters.widths()
    growth = parameters.birth - parameters.death
    growth = jnp.where(growth == 0, jnp.finfo(age.dtype).eps ** 2 / age, growth)
    across = growth * widths + jnp.log1p(-event_chances(parameters, parameters.mass_extinction))
    log_slope = jnp.log(parameters.rho * parameters.birth) + jnp.pad(across[:-1].cumsum(), (1, 0))
    gained = log_slope + log_integral(growth, widths)
    log_odds = jnp.pad(lax.cumlogsumexp(gained), (1, 0), constant_values=-jnp.inf)
    edges = jnp.append(jnp.pad(jnp.minimum(parameters.breaks, age), (1, 0)), age)
    return Depths(edges, growth, log_slope, log_odds)


def log_integral(growth: Array, width: Array) -> Array:
    """log of the integral of exp(growth · t) from 0 to `width`."""
    x = jnp.abs(growth) * width
    shrink = jnp.where(x > 0, -jnp.expm1(-x) / x, 1)
    return jnp.maximum(growth * width, 0) + jnp.log(width * shrink)


def grow_with_tips(
    table: Depths,
    key: Array,
    *,
    lineages: int,
    tips: int,
    unseen: int,
    unknown_origin: bool,
    exists: Array,
) -> Tree:
    """A tree of `tips` tips that keeps the oldest branchings of `tips + unseen` species."""
    dtype, free = table.edges.dtype, tips - lineages
    key, split_key, floor_key = jax.random.split(key, 3)
    if unseen:
        # The oldest unseen branching is an order statistic, and those seen are uniform above it.
        gaps = jax.random.exponential(floor_key, (free + 1,), dtype)
        room = -jnp.expm1(-jnp.sum(gaps / (unseen + jnp.arange(free + 1, dtype=dtype))))

    def step(keys: Array, state: tuple[Array, Array], _is_real: Array) -> Step:
        log_quantile, branchings = state
        wait, choice = wait_and_choice(keys, dtype)
        log_quantile -= wait / jnp.maximum(branchings, 1)
        left = jnp.minimum((choice * branchings).astype(jnp.int32), branchings - 1)
        age = table.age(jnp.log1p(room * jnp.expm1(log_quantile)) if unseen else log_quantile)
        return Step(
            jnp.where(branchings > 0, age, 0),
            jnp.where(branchings > 0, Kind.BRANCHING, Kind.EXTANT),
            (log_quantile, left),
            (log_quantile, branchings - 1 - left),
        )

    counts = jnp.array([free], jnp.int32)
    if lineages == 2:
        left = jax.random.randint(split_key, (), 0, free + 1, jnp.int32)
        counts = jnp.stack([left, free - left])
    log_quantile, origin = jnp.zeros(lineages, dtype), table.edges[-1]
    if unknown_origin:
        log_quantile -= jax.random.exponential(floor_key, (), dtype) / tips
        origin = table.age(log_quantile[0])
    return grow(step, key, (log_quantile, counts), origin, capacity=2 * tips - 1, exists=exists)
