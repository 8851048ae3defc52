"""The log density of a `SmoothBirthDeath`: on a fixed mesh, and on a finer one where it must be."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.distributions.scoring import Scoring, count_terms, for_each_tree
from jaxbd.distributions.tree_checks import Facts, Options, remembered
from jaxbd.processes.arithmetic import Wide, sum_log
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.fallback import Fallback, with_notes
from jaxbd.processes.program import Program
from jaxbd.processes.smooth import density
from jaxbd.processes.smooth.curves import Process
from jaxbd.processes.smooth.summary import Layout, Summary, summarise
from jaxbd.trees.tree import Array, Tree, is_traced


class Scored(NamedTuple):
    value: Array
    """NaN where the mesh is too coarse."""
    error: Array
    spare_used: Array
    """The share of the spare panels that the mesh took."""


def bind(
    scoring: Scoring, curves: dict[str, Program], picks: dict[str, Array], knots: Array
) -> partial[Array]:
    """`Scored`, as a function of `fallback` and `spare`."""
    tree, parameters = scoring.tree, scoring.parameters
    layout = Layout(
        crown=scoring.options.lineages == 2,
        samples_the_past=parameters.samples_the_past(),
        bursts=parameters.burst is not None,
        mass_sampling=parameters.mass_sampling is not None,
    )
    shape = np.broadcast_shapes(tree.shape, parameters.breaks.shape[:-1])
    if shape or is_traced(tree, parameters.breaks, knots):
        nodes = tree.ages, tree.kinds, tree.tolerance
        data = _traced_summary(*nodes, parameters.breaks, knots, layout=layout)
    else:
        breaks, knots = np.asarray(parameters.breaks, float), np.asarray(knots, float)
        key = layout, breaks.tobytes(), knots.tobytes()
        data = remembered(tree, key, lambda t: summarise(jax.device_get(t), breaks, knots, layout))
    return partial(scoring.bind(_score_one, data, shape, picks=picks), curves=curves)


@partial(jax.jit, static_argnames="layout")
def _traced_summary(
    ages: Array, kinds: Array, tolerance: Array, breaks: Array, knots: Array, *, layout: Layout
) -> Summary:
    tree = Tree(ages, None, kinds, None, tolerance)
    shape = jnp.broadcast_shapes(tree.shape, breaks.shape[:-1])
    one = partial(summarise, knots=knots, layout=layout)
    return for_each_tree(one, tree, shape, (breaks, 1))


@partial(jax.jit, static_argnames=("options", "may_be_empty", "fallback", "spare"))
def _score_one(
    parameters: Parameters,
    data: Summary,
    facts: Facts,
    possible: Array,
    *,
    picks: dict[str, Array],
    curves: dict[str, Program],
    options: Options,
    may_be_empty: bool,
    fallback: Fallback,
    spare: int,
) -> Scored:
    wanted = density.Wanted(options.lineages, options.condition, options.needs_odds, may_be_empty)

    def route(
        solve: Any, process: Process, data: Summary, facts: Facts
    ) -> tuple[Array, Any, Array]:
        size = jnp.maximum(2 * facts.samples + 2, options.diversified_from or 0)
        found = solve(process, data, size, wanted)
        value = found.value + count_terms(
            lambda age: found.odds.at_ages(age).log_odds, process.parameters.age, facts, options
        )
        if may_be_empty:
            sampled, unsampled = found.start
            chance = unsampled if options.lineages == 1 else unsampled + unsampled * sampled
            empty = (facts.samples == 0) & (found.value != -jnp.inf)
            value = jnp.where(empty, sum_log(empty.astype(value.dtype), chance, Wide), value)
        # What is not finite here has a condition of probability zero, and so has the tree.
        value = jnp.where(value < jnp.inf, value, -jnp.inf)
        notes = jax.lax.stop_gradient((found.error, jnp.asarray(found.spare_used, value.dtype)))
        return value, notes, found.error <= density.tolerance(size)

    def fast(*args: Any) -> tuple[Array, Any]:
        value, notes, trusted = route(density.on_fixed_mesh, *args[:-1])
        return value, (notes, trusted | (args[-1] == 0))

    def sure(*args: Any) -> tuple[Array, Any]:
        value, notes, trusted = route(partial(density.on_refined_mesh, spare=spare), *args[:-1])
        return jnp.where(trusted, value, jnp.nan), notes

    args = Process(parameters, curves, picks), data, facts, possible
    value, (error, used) = with_notes(fast, sure, *args, fallback=fallback, one_by_one=True)
    return Scored(jnp.where(possible, value, -jnp.inf), jnp.where(possible, error, 0), used)
