"""Trees simulated from posterior draws, reduced to their statistics and lineage counts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, Independent

from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.distributions.forest import Forest
from jaxbd.distributions.simulation import Simulator, design_of, flat_parameters
from jaxbd.errors import InputError
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.episodic.simulate import Design
from jaxbd.processes.episodic.tally import age_tolerance
from jaxbd.trees.lineages import lineages_through_time
from jaxbd.trees.statistics import LABELS, tree_statistics
from jaxbd.trees.tree import Kind, Tree

_PROCESSES_AT_ONCE = 1 << 13

Band = tuple[float, float] | None


@dataclass(frozen=True)
class Site:
    """An observed tree, or batch of trees, and its process under each posterior draw."""

    tree: Tree
    design: Design
    parameters: Parameters
    """With axes (draw, process, ...). An argument that a batch shares has one process."""

    def of_draws(self, draws: np.ndarray) -> Parameters:
        """One process for each of these draws and each tree."""
        shape = len(draws), math.prod(self.tree.shape)

        def flat(value: np.ndarray) -> np.ndarray:
            wide = np.broadcast_to(value[draws], shape + value.shape[2:])
            return wide.reshape(math.prod(shape), *value.shape[2:])

        return jax.tree.map(flat, self.parameters)


class Summary(NamedTuple):
    """Of each replicate: its trees' mean statistics, and their total lineages."""

    statistics: np.ndarray
    lineages: np.ndarray
    too_large: np.ndarray


def tree_sites(
    model: Callable[..., Any], args: tuple, posterior: Mapping[str, np.ndarray]
) -> dict[str, Site]:
    """The model's observed trees. The first axis of each variable runs over the draws to use."""
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(*args)
    samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
    latent = {name: site["value"] for name, site in samples.items() if not site["is_observed"]}
    for name, value in latent.items():
        if name not in posterior or posterior[name].shape[1:] != np.shape(value):
            raise InputError(
                f"The model samples {name!r} of shape {np.shape(value)}, which the result does "
                "not hold. Pass the model and the arguments that were fitted."
            )
    observed = {
        name: site["value"]
        for name, site in samples.items()
        if site["is_observed"] and isinstance(site["value"], Tree)
    }
    if not observed:
        raise InputError("The model observes no tree. Pass the arguments that were fitted.")

    def parameters(draw: dict[str, Any], _: Any) -> dict[str, Parameters]:
        trace = handlers.trace(handlers.substitute(model, draw)).get_trace(*args)
        return {
            name: flat_parameters(_process(name, trace[name]["fn"]), float, tree.shape)
            for name, tree in observed.items()
        }

    count = np.arange(len(next(iter(posterior.values()))))
    drawn = jax.jit(jax.vmap(parameters))({name: posterior[name] for name in latent}, count)
    sites = {}
    for name, tree in observed.items():
        own = jax.device_get(drawn[name])
        tree = _as_scored(tree, own.rho[0])
        process = _process(name, samples[name]["fn"])
        if np.broadcast_shapes(process.batch_shape, tree.shape) != tree.shape:
            raise InputError(f"Site {name!r} scores each tree under several processes. Use one.")
        design = design_of(process, int(np.max(tree.num_extant)))
        if design.tips is not None and np.any(tree.num_extant != design.tips):
            raise InputError(
                f"The trees of site {name!r} are conditioned on different numbers of tips. "
                "Give each a site of its own."
            )
        # A tree that was observed exists, so empty draws are nothing to compare it with.
        if design.condition == "none" and np.all(tree.num_tips):
            design = design._replace(condition="sampled")
        sites[name] = Site(tree, design, own)
    return sites


def _process(name: str, distribution: Any) -> EpisodicBirthDeath:
    while isinstance(distribution, ExpandedDistribution | Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, Forest):
        distribution = distribution.process
    if not isinstance(distribution, EpisodicBirthDeath):
        raise InputError(
            f"Site {name!r} has a {type(distribution).__name__}, and only trees of an "
            "EpisodicBirthDeath can be replicated."
        )
    return distribution


def _as_scored(tree: Tree, rho: np.ndarray) -> Tree:
    """A tip at the present is extant if rho > 0, whatever the reader took it for."""
    is_tip = (tree.kinds == Kind.EXTANT) | (tree.kinds == Kind.SERIAL)
    at_present = is_tip & (tree.ages <= np.expand_dims(age_tolerance(tree), -1))
    is_extant = np.broadcast_to(rho > 0, math.prod(tree.shape)).reshape(*tree.shape, 1)
    kinds = np.where(at_present, np.where(is_extant, Kind.EXTANT, Kind.SERIAL), tree.kinds)
    return replace(tree, kinds=kinds)


def _each(trees: Tree, ages: np.ndarray, band: Band) -> tuple[np.ndarray, np.ndarray]:
    values = tree_statistics(trees, band=band)
    statistics = np.stack([np.ravel(values[name]) for name in LABELS], -1)
    return statistics, lineages_through_time(trees, ages).reshape(-1, ages.size)


def _mean_where_defined(statistics: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nansum(statistics, -2) / np.isfinite(statistics).sum(-2)


def summarise(tree: Tree, ages: np.ndarray, band: Band) -> Summary:
    statistics, lineages = _each(tree, ages, band)
    return Summary(_mean_where_defined(statistics), lineages.sum(0), np.array(False))


def replicate(site: Site, key: Any, ages: np.ndarray, band: Band, max_nodes: int) -> Summary:
    """One replicate of the site for each draw. One with a tree past `max_nodes` is marked."""
    draws, trees = len(site.parameters.age), math.prod(site.tree.shape)
    at_once = min(draws, max(1, _PROCESSES_AT_ONCE // trees))
    mean_nodes = np.count_nonzero(site.tree.kinds) / trees
    # Powers of 8, so that the trees of a pool share compiled code.
    capacity = 64 * 8 ** max(0, math.ceil(math.log(mean_nodes / 4, 8)))
    parts = []
    for first in range(0, draws, at_once):
        # The last part repeats a draw to keep its shape, and asks for no trees of it.
        parameters = site.of_draws(np.minimum(first + np.arange(at_once), draws - 1))
        simulator, count = Simulator(parameters, site.design), min(at_once, draws - first)
        statistics = np.full((count * trees, len(LABELS)), np.nan)
        lineages, drawn = np.zeros((count, ages.size), int), np.zeros(count * trees, bool)
        for index, group in simulator.groups(
            jax.random.fold_in(key, first),
            np.arange(count * trees),
            capacity=min(simulator.capacity or capacity, max_nodes),
            limit=max_nodes,
        ):
            statistics[index], counts = _each(group, ages, band)
            np.add.at(lineages, index // trees, counts)
            drawn[index] = True
        too_large = ~drawn.reshape(count, trees).all(1)
        means = _mean_where_defined(statistics.reshape(count, trees, -1))
        means[too_large], lineages[too_large] = np.nan, -1
        parts.append((means, lineages, too_large))
    return Summary(*map(np.concatenate, zip(*parts, strict=True)))
