"""The ready-made ways in which a rate follows the number of species (Etienne et al. 2012)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbd.trees.tree import Array

DEPENDENCES = ("linear", "power")
ACTS_ON = ("birth", "death")

Rates = Any
"""A pytree that maps one number of species to the birth and the death rate of each of them."""


class CapacityRates(NamedTuple):
    """One rate moves from its own value, without species, to the other's, at the capacity.

    The form is data, 0 or 1, so that all four share their compiled code.
    """

    birth: Array
    death: Array
    capacity: Array
    power: Array = 0.0
    on_death: Array = 0.0

    def __call__(self, species: Array) -> tuple[Array, Array]:
        power, on_death = jnp.greater(self.power, 0), jnp.greater(self.on_death, 0)
        own = jnp.where(on_death, self.death, self.birth)
        other = jnp.where(on_death, self.birth, self.death)
        linear = own + (other - own) * species / self.capacity
        fold = jnp.where(power, other, 1) / jnp.where(power, own, 1)
        curved = own * jnp.exp(jnp.log(fold) * jnp.log1p(species) / jnp.log1p(self.capacity))
        moved = jnp.where(power, curved, jnp.where(linear > 0, linear, 0))
        # NaN marks rates that no capacity can balance.
        valid = (self.birth >= self.death) & (self.capacity > 0) & ~(power & (self.death == 0))
        moved = jnp.where(valid & (self.death >= 0), moved, jnp.nan)
        return jnp.where(on_death, other, moved), jnp.where(on_death, moved, other)


def tabulate(rates: Rates, species: Array) -> tuple[Array, Array]:
    birth, death = jax.vmap(rates)(species)
    return birth.astype(species.dtype), death.astype(species.dtype)


def are_rates(birth: Array, death: Array) -> Array:
    return (birth >= 0) & (death >= 0) & (birth + death < jnp.inf)


def within_reach(birth: Array, death: Array, spacing: Array) -> Array:
    """Which of these rising numbers of species a clade can climb to, with odds above e⁻⁴⁰."""
    birth, death = jax.lax.stop_gradient((birth, death))
    odds = jnp.where(birth > 0, jnp.log(birth) - jnp.log(death), -jnp.inf).clip(-1e3, 1e3)
    # A stretch of growth earns no credit against a later barrier, since the clade may be there.
    barrier = jnp.cumsum(spacing * jnp.minimum(odds, 0))
    return jnp.append(True, barrier[:-1] > -40)


def generator(birth: Array, death: Array, lineages: Array) -> tuple[Array, Array, Array]:
    """For 0, 1, ... hidden species, with the rates at those numbers: the weights of gaining one
    and of losing one, and the rate of all events. A lineage of the tree can bud in two ways."""
    hidden = jnp.arange(len(birth), dtype=birth.dtype)
    return birth * (hidden + 2 * lineages), death * hidden, (birth + death) * (hidden + lineages)


def round_up(size: float) -> int:
    """The next of 16, 24, 32, 48, ..., so that similar trees share their compiled code."""
    power = 1 << max(4, (math.ceil(size) - 1).bit_length())
    return power * 3 // 4 if power > 16 and size <= power * 3 // 4 else power
