"""The log density of an `EpisodicBirthDeath`. A fixed tree on fixed breaks is compressed."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.distributions.scoring import (
    Scoring,
    count_terms,
    for_each_tree,
    with_fallback_if_needed,
)
from jaxbd.distributions.tree_checks import Facts, Options, remembered
from jaxbd.processes.episodic.conditions import log_branching_odds
from jaxbd.processes.episodic.density import log_density, log_no_tree
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.episodic.quadrature import compress
from jaxbd.processes.episodic.tally import Tally, tally
from jaxbd.processes.fallback import Fallback
from jaxbd.trees.tree import Array, Tree, is_traced


def score(scoring: Scoring) -> jax.Array:
    tree, parameters, options = scoring.tree, scoring.parameters, scoring.options
    if is_traced(tree, parameters.breaks):
        nodes = tree.ages, tree.kinds, tree.tolerance
        data = _traced_tally(*nodes, parameters.breaks, crown=options.lineages == 2)
    else:
        breaks, past = np.asarray(parameters.breaks, float), parameters.samples_the_past()
        key = breaks.shape, breaks.tobytes(), options.lineages, options.removes_all, past
        data = remembered(tree, key, lambda tree: _fixed_tally(tree, breaks, options, past))
    return with_fallback_if_needed(scoring.bind(_score_one, data, data.lineages.shape[:-1]))


def _fixed_tally(tree: Tree, breaks: np.ndarray, options: Options, past: bool) -> Tally:
    """The compressed tally of each tree on its breaks, stacked along their joint batch shape."""
    shape = np.broadcast_shapes(tree.shape, breaks.shape[:-1])
    singles = tree.unstack()
    which = np.broadcast_to(np.arange(len(singles)).reshape(tree.shape), shape)
    breaks = np.broadcast_to(breaks, shape + breaks.shape[-1:])
    tallies = []
    for at in np.ndindex(shape):
        placed = tally(singles[which[at]], breaks[at], crown=options.lineages == 2)
        if options.removes_all or not past:
            placed = placed._replace(serial=None)
        tallies.append(compress(placed, serial_tips=past, alone=not shape))

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        longest = max(a.shape[-1] for a in arrays)
        padded = [np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, longest - a.shape[-1])]) for a in arrays]
        return np.stack(padded).reshape(shape + padded[0].shape)

    return jax.tree.map(stacked, *tallies) if shape else tallies[0]


@partial(jax.jit, static_argnames="crown")
def _traced_tally(
    ages: Array, kinds: Array, tolerance: Array, breaks: Array, *, crown: bool
) -> Tally:
    """The per-node tally of each tree on its breaks, along their joint batch shape."""
    tree = Tree(ages, None, kinds, None, tolerance)
    shape = jnp.broadcast_shapes(tree.shape, breaks.shape[:-1])
    return for_each_tree(partial(tally, crown=crown), tree, shape, (breaks, 1))


@partial(jax.jit, static_argnames=("options", "may_be_empty", "fallback"))
def _score_one(
    parameters: Parameters,
    data: Tally,
    facts: Facts,
    possible: Array,
    *,
    options: Options,
    may_be_empty: bool,
    fallback: Fallback,
) -> Array:
    lineages = options.lineages
    value = log_density(
        parameters, data, lineages=lineages, condition=options.condition, fallback=fallback
    )
    value += count_terms(partial(log_branching_odds, parameters), parameters.age, facts, options)
    if may_be_empty:
        empty = facts.samples == 0
        value = jnp.where(empty, log_no_tree(parameters, empty, lineages=lineages), value)
    # After the fallback, NaN comes only from a condition of probability zero: so is the tree's.
    usable = value != jnp.inf if fallback is Fallback.NONE else value < jnp.inf
    return jnp.where(possible & usable, value, -jnp.inf)
