"""An ABC run as ArviZ data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxbd import __version__
from jaxbd.inference.abc.population import Criterion, Generation, Particles
from jaxbd.inference.abc.simulation import POOL, Simulation
from jaxbd.inference.result import FORMAT_VERSION, Result, from_groups, tree_variables
from jaxbd.trees.tree import Tree


def as_result(
    model: Simulation,
    place: int,
    course: Sequence[tuple[Criterion, Generation]],
    probabilities: np.ndarray,
    attributes: Mapping[str, Any],
    random: np.random.Generator,
) -> Result | None:
    """The result of the model at this place among those that ran; None if it has no particle."""
    populations = [generation.particles[place] for _, generation in course]
    weights = populations[-1].weights
    if not len(weights):
        return None
    sites = _sites(model, populations[-1])
    # Systematic resampling adds the least noise; shuffled, the draws show no false trend.
    points = (random.random() + random.permutation(len(weights))) / len(weights)
    chosen = np.searchsorted(np.cumsum(weights), points).clip(max=len(weights) - 1)
    posterior = _dataset(
        {name: values[None, chosen] for name, values in sites.items()}, "chain", "draw"
    )
    posterior.attrs = {
        "format_version": FORMAT_VERSION,
        "jaxbd_version": __version__,
        "method": "abc",
        "effective_particles": 1 / np.sum(weights**2),
        "simulations": sum(c.task.replicates * generation.proposals for c, generation in course),
        **attributes,
    }

    means = [
        {name: np.tensordot(own.weights, v, 1) for name, v in _sites(model, own).items()}
        if len(own.rows)
        else {name: np.full(v.shape[1:], np.nan) for name, v in sites.items()}
        for own in populations
    ]
    history = _dataset(jax.tree.map(lambda *each: np.stack(each), *means), "generation")
    names = list(dict.fromkeys(name for criterion, _ in course for name in criterion.tolerance))
    tolerances = [[c.tolerance.get(name, np.inf) for name in names] for c, _ in course]
    history["tolerance"] = ("generation", "statistic"), np.reshape(tolerances, (len(course), -1))
    history["replicates"] = "generation", [criterion.task.replicates for criterion, _ in course]
    for name in ("acceptance", "proposals", "too_large"):
        history[name] = "generation", [getattr(generation, name) for _, generation in course]
    if len(course[0][1].particles) > 1:
        history["model_probability"] = "generation", probabilities
        history["accepted"] = "generation", [len(own.rows) for own in populations]

    if isinstance(model.observed, Tree):
        observed = xr.Dataset(tree_variables(model.name, model.observed))
    else:
        observed = _dataset({model.name: np.asarray(model.observed)})
    return from_groups(
        {
            "posterior": posterior,
            "particles": _dataset(sites | {"weight": weights}, "particle"),
            "generations": history.assign_coords(statistic=np.array(names, str)),
            "observed_data": observed,
        }
    )


def _sites(model: Simulation, particles: Particles) -> dict[str, np.ndarray]:
    count = len(particles.rows)
    padded = np.resize(particles.rows, (-(-count // POOL) * POOL, model.size))
    return {name: np.asarray(values)[:count] for name, values in model.sites(padded).items()}


def _dataset(arrays: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
    variables = {
        name: ([*leading, *(f"{name}_dim_{at}" for at in range(a.ndim - len(leading)))], a)
        for name, a in arrays.items()
    }
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in leading})
