"""Draw reconstructed trees directly, at a cost that follows the sampled tree."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxbd.processes.episodic import flow
from jaxbd.processes.episodic.conditions import NEED_EXTANT_TIPS
from jaxbd.processes.episodic.depths import Depths, depths, grow_with_tips, log_integral
from jaxbd.processes.episodic.fossils import DOOMED, Fossils, add_fossils, fossils
from jaxbd.processes.episodic.hazards import Hazards, event_chances, hazards, next_node
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.growth import grow
from jaxbd.trees.tree import Array, Tree


class Design(NamedTuple):
    """What is fixed about the trees to draw."""

    lineages: int
    condition: str
    tips: int | None = None
    unseen: int = 0
    """Species that diversified sampling leaves out."""
    unknown_origin: bool = False


class Tables(NamedTuple):
    """What every draw from one process shares."""

    first: Hazards | Depths
    fossils: Fossils | None
    possible: Array
    """Whether the condition can hold."""
    log_samples: Array
    """The log of a rough mean number of samples in a tree."""


def prepare(parameters: Parameters, design: Design) -> Tables:
    survivors = parameters.extant_only()
    needs_extant = design.tips is not None or design.condition in NEED_EXTANT_TIPS
    whole = hazards(parameters)
    first, past = whole, None
    if needs_extant and parameters.samples_the_past():
        first = hazards(survivors)
        past = fossils(whole, first)
    if design.tips is None:
        possible = jnp.isfinite(first.log_u_start) | (design.condition == "none")
        log_samples = _log_mean_samples(parameters) - whole.log_u_start
        return Tables(first, past, possible, log_samples + jnp.log(design.lineages))
    ages = depths(parameters)
    possible = (parameters.rho > 0) & (
        event_chances(survivors, survivors.mass_extinction) < 1
    ).all()
    if design.tips + design.unseen + design.unknown_origin > design.lineages:
        possible &= jnp.isfinite(ages.log_odds[-1])
    return Tables(ages, past, possible, jnp.log(design.tips))


def draw(tables: Tables, key: Array, wanted: Array, *, design: Design, capacity: int) -> Tree:
    """One tree. It has no nodes unless `wanted`, and NaN ages if the condition cannot hold."""
    first_key, start_key, fossil_key = jax.random.split(key, 3)
    first, past, lineages = tables.first, tables.fossils, design.lineages
    exists = wanted & tables.possible
    targets = jnp.arange(lineages, dtype=jnp.int32) + (lineages - 1)

    if isinstance(first, Depths):
        assert design.tips is not None
        tree = grow_with_tips(
            first,
            first_key,
            lineages=lineages,
            tips=design.tips,
            unseen=design.unseen,
            unknown_origin=design.unknown_origin,
            exists=exists,
        )
    else:
        age = first.parameters.age
        choice, levels = (
            jax.random.uniform(start_key, (), age.dtype),
            jnp.zeros(lineages, age.dtype),
        )
        if design.condition == "none":
            exists &= jnp.log1p(-choice) <= lineages * first.log_u_start
        if past is not None and design.condition == "sampled_and_extant" and lineages == 2:
            # With b the chance of doom, the weights are b (1 - b) for each side and (1 - b)² for
            # neither. In the skeleton a doomed side is one tip, which is never looked at.
            one_side = past.doomed_start / (1 + past.doomed_start)
            is_doomed = jnp.stack([choice, 1 - choice]) < one_side
            levels = jnp.where(is_doomed, jnp.inf, levels)
            targets = jnp.where(is_doomed, DOOMED, targets)
        step = partial(next_node, first)
        tree = grow(step, first_key, levels, age, capacity=capacity, exists=exists)

    if past is not None:
        given_up = tree.overflow | (exists & past.too_slow)
        exists &= ~given_up
        tree = add_fossils(past, tree, fossil_key, targets, capacity=capacity, exists=exists)
        tree = replace(tree, overflow=tree.overflow | given_up)
    tree = _resized(tree, capacity, exists)
    return replace(tree, ages=jnp.where(tables.possible, tree.ages, jnp.nan))


def _resized(tree: Tree, capacity: int, exists: Array) -> Tree:
    spare = capacity - len(tree.ages)

    def fit(values: Array, fill: int) -> Array:
        return jnp.pad(values[:capacity], (0, max(spare, 0)), constant_values=fill)

    overflow = tree.overflow | (exists & (spare < 0))
    nodes = fit(tree.ages, 0), fit(tree.parents, -1), fit(tree.kinds, 0)
    return Tree(*nodes, tree.origin, tree.tolerance, overflow)


def _log_mean_samples(parameters: Parameters) -> Array:
    """The log of the mean number of samples that a starting lineage leaves."""
    m, widths, survivors = flow.generator(parameters), parameters.widths(), parameters.extant_only()
    growth = survivors.birth - survivors.death
    killed, burst, taken = (
        event_chances(parameters, chance)
        for chance in (survivors.mass_extinction, parameters.burst, parameters.mass_sampling)
    )
    at_break = jnp.log1p(-killed) + jnp.log1p(burst)
    young = jnp.cumsum((at_break + growth * widths)[::-1])[::-1]
    arriving = jnp.pad(young[1:], (0, 1))
    serial = arriving + at_break + jnp.log(m.sampling) + log_integral(growth, widths)
    terms = [serial, arriving + jnp.log(taken), young[:1] + jnp.log(parameters.rho)]
    return logsumexp(jnp.concatenate(terms))
