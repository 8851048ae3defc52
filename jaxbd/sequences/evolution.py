"""Sequences on a genealogy: their likelihood, and their simulation."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.sequences import pruning
from jaxbd.sequences.pruning import Patterns
from jaxbd.sequences.substitution import transitions
from jaxbd.trees.genealogy import Genealogy, postorder
from jaxbd.trees.tree import Array


class Evolution(NamedTuple):
    """Everything but the tree. `clock` has each slot's substitutions per site and unit of time."""

    exchangeabilities: Array
    frequencies: Array
    site_rates: Array
    site_weights: Array
    clock: Array

    @property
    def at_root(self) -> Array:
        return self.site_weights[:, None] * self.frequencies

    def matrices(self, genealogy: Genealogy) -> Array:
        lengths = (self.clock * genealogy.durations)[:, None] * self.site_rates
        return transitions(self.exchangeabilities, self.frequencies, lengths)


def log_likelihood(
    evolution: Evolution, genealogy: Genealogy, patterns: Patterns, dtype: Any
) -> Array:
    """`dtype` is that of the pruning."""
    matrices, at_root, counts = (
        jnp.asarray(a, dtype)
        for a in (evolution.matrices(genealogy), evolution.at_root, patterns.counts)
    )
    steps = postorder(genealogy.parents)
    return pruning.log_likelihood(matrices, at_root, jnp.asarray(patterns.states), counts, steps)


def site_log_likelihoods(evolution: Evolution, genealogy: Genealogy, patterns: Patterns) -> Array:
    steps = postorder(genealogy.parents)
    partials = pruning.prune(evolution.matrices(genealogy), patterns.states, steps)
    return pruning.by_pattern(partials, evolution.at_root, steps)[0][patterns.of_site]


def simulate(key: Array, evolution: Evolution, genealogy: Genealogy, sites: int) -> Array:
    """The states of the samples, as in `Alignment`."""
    keys, steps = jax.random.split(key, 3), postorder(genealogy.parents)
    category = jax.random.categorical(keys[0], jnp.log(evolution.site_weights), shape=(sites,))
    first = jax.random.categorical(keys[1], jnp.log(evolution.frequencies), shape=(sites,))
    thresholds = evolution.matrices(genealogy).cumsum(-1)[..., :3]

    def descend(bases: Array, step: Array) -> tuple[Array, None]:
        children, own = step[:2], step[2]
        uniform = jax.random.uniform(jax.random.fold_in(keys[2], own), (2, sites, 1))
        passed = uniform >= thresholds[children][:, category, bases[own]]
        return bases.at[children].set(passed.sum(-1, dtype=bases.dtype)), None

    bases = jnp.broadcast_to(first.astype(jnp.uint8), (len(genealogy.parents), sites))
    return jnp.uint8(1) << lax.scan(descend, bases, steps, reverse=True)[0][: len(steps) + 1]
