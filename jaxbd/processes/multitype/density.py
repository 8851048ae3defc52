"""The log density of trees with states, and the probabilities of their ancestors' phases."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.multitype.flow import Flow, Spans, solve
from jaxbd.processes.multitype.matrices import rows
from jaxbd.processes.multitype.pruning import Links, Slots, prune
from jaxbd.processes.multitype.rates import Parameters
from jaxbd.processes.multitype.schedule import Schedule
from jaxbd.trees.tree import Array, Kind


class Observed(NamedTuple):
    """Trees along one batch axis."""

    ages: Array
    kinds: Array
    allowed: Array
    """1 for each phase that a node may be in, else 0."""
    tolerance: Array
    start: Array
    """The age at which the process starts."""
    schedule: Schedule


class _Ends(NamedTuple):
    weights: Array | None
    chance: Array
    """By starting phase, the rate or chance of what the density is conditioned on."""


def log_density(
    parameters: Parameters, trees: Observed, *, lineages: int, condition: str, pieces: int
) -> tuple[Array, Array]:
    """The oriented density of each tree, and whether the pieces sufficed."""
    score, complete = _scorer(parameters, trees, lineages, condition, pieces, _log_mean)
    return score(trees), complete


def ancestral_phases(
    parameters: Parameters, trees: Observed, *, lineages: int, condition: str, pieces: int
) -> tuple[Array, Array]:
    """The chance of each phase at each node, and whether the pieces sufficed.

    A likelihood is linear in each node's `allowed`, so its log's slope there is that chance.
    """
    score, complete = _scorer(parameters, trees, lineages, condition, pieces, _log_mean_held)
    slopes = jax.grad(lambda allowed: score(trees._replace(allowed=allowed)).sum())(trees.allowed)
    return slopes * trees.allowed, complete


def _log_mean(partials: Array, ends: _Ends) -> Array:
    weights = partials if ends.weights is None else ends.weights
    return jnp.log(jnp.sum(weights * partials)) - jnp.log(jnp.sum(weights * ends.chance))


def _log_mean_held(partials: Array, ends: _Ends) -> Array:
    """FitzJohn's weights stand in for a prior, so the states that they rest on must not move."""
    weights = lax.stop_gradient(partials) if ends.weights is None else ends.weights
    return _log_mean(partials, ends._replace(weights=weights))


def _scorer(
    parameters: Parameters,
    trees: Observed,
    lineages: int,
    condition: str,
    pieces: int,
    finish: Callable[[Array, _Ends], Array],
) -> tuple[Callable[[Observed], Array], Array]:
    rates, breaks, rho = parameters.rates, parameters.breaks, parameters.rho
    flow = met = solve(rates, breaks, rho, trees.start.max(), pieces)
    if condition == "survival" and parameters.samples_the_past():
        met = solve(rates.without_sampling(), breaks, rho, trees.start.max(), pieces)
    spans = Spans.of(flow.whole)

    def one(tree: Observed) -> Array:
        own = rates.of(_epoch(parameters, tree, tree.start))

        def each_start(chance: Array) -> Array:
            return own.splits(chance, chance) if lineages == 2 else chance

        sampled = each_start(met.sampled(tree.start))
        ends = _Ends(
            parameters.root, each_start(jnp.ones_like(rho)) if condition == "none" else sampled
        )
        slots, links, log_scale = _slots(parameters, flow, spans, tree)
        value = log_scale + prune(finish, ends, slots, links)
        if condition != "none" or parameters.root is None:
            return value
        is_empty = tree.kinds[0] == int(Kind.PADDING)
        no_tree = _log_mean(jnp.where(is_empty, ends.chance - sampled, 1), ends)
        return jnp.where(is_empty, no_tree, value)

    def score(trees: Observed) -> Array:
        if len(trees.start) > 1:
            return jax.vmap(one)(trees)
        return one(jax.tree.map(lambda a: a[0], trees))[None]

    return score, flow.complete & met.complete


def _epoch(parameters: Parameters, tree: Observed, ages: Array) -> Array:
    """A node on a break belongs to the older epoch."""
    if not len(parameters.breaks):
        return 0
    return jnp.searchsorted(parameters.breaks, ages + tree.tolerance, side="right")


def _slots(
    parameters: Parameters, flow: Flow, spans: Spans, tree: Observed
) -> tuple[Slots, Links, Array]:
    """Each branch, with the factor of the node at its foot, and the total of their log scales."""
    node, children, below, above = tree.schedule
    rates, phases = parameters.rates, len(parameters.rho)
    identity, exists = jnp.eye(phases, dtype=parameters.rho.dtype), children >= 0
    ages = jnp.where(node >= 0, tree.ages[node], tree.start)
    piece, top = flow.propagator(ages)
    child_ages = jnp.where(exists, tree.ages[children], ages[..., None])
    if parameters.samples_the_past():
        (foot_piece, foot), sampled = flow.propagator(child_ages), flow.sampled(child_ages)
    else:
        # Every tip is at the present, and every other child is itself a slot.
        foot = rows(jnp.vstack([identity[None], top.reshape(-1, phases, phases)]), below)
        foot_piece, sampled = rows(jnp.pad(piece.ravel(), (1, 0)), below), None
    late, early, log_scales = spans.between(foot_piece, piece[..., None])
    factors = _factors(parameters, tree, child_ages, tree.kinds[children], sampled)
    factors = jnp.where(exists[..., None], factors * tree.allowed[children], 1)
    splits = None
    if rates.children_differ:
        is_split = (node >= 0) & (tree.kinds[node] == int(Kind.BRANCHING))
        births = rates.birth[_epoch(parameters, tree, ages)]
        splits = jnp.where(is_split[..., None, None, None], births, identity[..., None] * identity)
    links = Links(below, above, exists, ages[..., None] <= child_ages)
    return (
        Slots(top, late, early, foot, factors, splits),
        links,
        jnp.where(exists, log_scales, 0).sum(),
    )


def _factors(
    parameters: Parameters, tree: Observed, ages: Array, kinds: Array, sampled: Array | None
) -> Array:
    """The rate or chance of what happens at each node, by phase."""
    rates, present = parameters.rates.of(_epoch(parameters, tree, ages)), parameters.rho
    is_kind = partial(jnp.equal, kinds[..., None])
    if sampled is None:
        others = present
    else:
        # Without a sampling event at the present, a tip there is a serial sample.
        assert rates.sampling is not None and rates.removal is not None
        at_present = is_kind(int(Kind.EXTANT)) | (ages <= tree.tolerance)[..., None]
        tips = rates.sampling * (1 - (1 - rates.removal) * sampled).clip(0)
        tips = jnp.where(at_present & jnp.any(present > 0), present, tips)
        others = jnp.where(is_kind(int(Kind.ANCESTOR)), rates.sampling * (1 - rates.removal), tips)
    births = 1 if rates.children_differ else rates.birth
    others = jnp.where(is_kind(int(Kind.PADDING)), 1, others)
    return jnp.where(is_kind(int(Kind.BRANCHING)), births, others)
