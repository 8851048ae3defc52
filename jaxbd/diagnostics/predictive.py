"""Posterior predictive checks: does the fitted model make trees like the observed one?"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxbd.diagnostics.pooling import split_pooled
from jaxbd.diagnostics.replicates import Band, Site, replicate, summarise, tree_sites
from jaxbd.diagnostics.stored import stored_model
from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.distributions.simulation import MAX_NODES
from jaxbd.errors import InputError
from jaxbd.inference.result import Result, from_groups, groups, observed_trees
from jaxbd.trees.statistics import LABELS
from jaxbd.trees.tree import Tree

GROUP = "predictive_checks"
FORMAT_VERSION = 1
_AGES = 201
_OLDEST = list(LABELS).index("max_sample_age")


def check(
    result: Result,
    model: Callable[..., Any] | None = None,
    *args: Any,
    draws: int | None = None,
    seed: int = 0,
    band: tuple[float, float] | None = None,
    max_nodes: int | None = None,
) -> Result:
    """Simulate trees from the posterior, and compare their statistics with the observed tree's.

    Args:
        result: From `jaxbd.sample` or `jaxbd fit`, or any ArviZ data with the model's sites.
        model: The NumPyro model that was fitted, followed by its arguments. A result of
            `jaxbd fit` records its own.
        draws: Replicates, from evenly spaced posterior draws. The default is 1,000, and for a
            batch of over 200 trees fewer, down to 100.
        seed: The same seed gives the same replicates.
        band: The young and old age of the statistic `fossil_band`. The default is the epoch before
            a mass extinction that most draws have, if there is one.
        max_nodes: A replicate tree larger than this is counted as too large and widens the range
            of each p-value. The default is 100 times the observed tree, and at least 262,144.

    Returns:
        The result with the added group "predictive_checks". Its `p_value` is the share of
        replicates below the observed value, ties counting half.
    """
    posterior_of(result)
    for name, value, most in ("draws", draws, 10**7), ("max_nodes", max_nodes, MAX_NODES):
        if value is not None and not (isinstance(value, int | np.integer) and 1 <= value <= most):
            raise InputError(f"{name}={value!r} must be a whole number from 1 to {most:,}.")
    if model is None:
        fits = [(part, *stored_model(part)) for part in split_pooled(result)]
    else:
        fits = [(result, model, args)]
    if draws is None:
        trees = max((math.prod(t.shape) for t in observed_trees(fits[0][0]).values()), default=1)
        draws = int(np.clip(200_000 // trees, 100, 1000))

    with jax.enable_x64(True):
        sites = [_sites(*fit, math.ceil(draws / len(fits))) for fit in fits]
        largest = max(site.tree.ages.shape[-1] for each in sites for site in each.values())
        max_nodes = max_nodes or min(max(1 << 18, 100 * largest), MAX_NODES)
        keys = jax.random.split(jax.random.key(seed), len(sites[0]))
        checked = [
            _check_site([each[name] for each in sites], key, band, max_nodes)
            for name, key in zip(sites[0], keys, strict=True)
        ]
    checks = xr.concat(checked, "site").assign_coords(site=list(sites[0]))
    checks.attrs = {"format_version": FORMAT_VERSION, "seed": seed, "max_nodes": max_nodes}
    return from_groups(groups(result) | {GROUP: checks})


def _sites(result: Result, model: Callable[..., Any], args: tuple, draws: int) -> dict[str, Site]:
    posterior = groups(result)["posterior"]
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = np.arange(draws) * total // draws
    values = {
        str(name): variable.values.reshape(total, *variable.shape[2:])[chosen]
        for name, variable in posterior.data_vars.items()
    }
    sites = tree_sites(model, args, values)
    for name, fitted in observed_trees(result).items():
        if name in sites and not _same_ages(fitted, sites[name].tree):
            raise InputError(
                f"The tree at site {name!r} is not the one that was fitted. Pass the same data."
            )
    return sites


def _same_ages(first: Tree, second: Tree) -> bool:
    return first.ages.shape == second.ages.shape and np.allclose(first.ages, second.ages, 1e-6, 0)


def _before_mass_extinction(site: Site) -> Band:
    killed, breaks = site.parameters.mass_extinction, site.parameters.breaks
    if killed is None or (share := np.mean(killed > 0, (0, 1))).max() < 0.5:
        return None
    edges = np.append(np.median(breaks, (0, 1)), np.inf)
    at = int(np.lexsort((killed.mean((0, 1)), share))[-1])
    return float(edges[at]), float(edges[at + 1])


def _samples_begin_with_the_oldest(site: Site, oldest: float) -> bool:
    """Whether the model was told to start sampling there, so that no replicate can reach it."""
    sampling, breaks = site.parameters.sampling, site.parameters.breaks
    if sampling is None or site.tree.shape or not oldest > 0:
        return False
    is_older = np.pad(breaks, [(0, 0), (0, 0), (1, 0)]) >= oldest * (1 - 1e-5)
    at_break = np.isclose(breaks, oldest, rtol=1e-5, atol=0).any(-1).all()
    return bool(at_break and not np.any(sampling * is_older))


def _check_site(pool: Sequence[Site], key: Any, band: Band, max_nodes: int) -> xr.Dataset:
    """The check of one site. A pool has several observations of it, each with its replicates."""
    band = _before_mass_extinction(pool[0]) if band is None else band
    ages = np.linspace(0, max(np.max(site.tree.origin) for site in pool), _AGES)
    observed = [summarise(site.tree, ages, band) for site in pool]
    simulated = [
        replicate(site, own_key, ages, band, max_nodes)
        for site, own_key in zip(pool, jax.random.split(key, len(pool)), strict=True)
    ]
    seen, seen_lineages, _ = map(np.stack, zip(*observed, strict=True))
    drawn, lineages, too_large = map(np.stack, zip(*simulated, strict=True))
    for site, values in zip(pool, seen, strict=True):
        if _samples_begin_with_the_oldest(site, values[_OLDEST]):
            values[_OLDEST] = np.nan
    each = ("observation", "replicate")
    variables = {
        "observed": (("observation", "statistic"), seen),
        "simulated": ((*each, "statistic"), drawn),
        "too_large": (each, too_large),
        "age": ("point", ages),
        "observed_lineages": (("observation", "point"), seen_lineages),
        "simulated_lineages": ((*each, "point"), lineages.astype(np.int32)),
        "band": ("edge", np.array(band or (np.nan, np.nan), float)),
    }
    p_values = _p_values(seen[:, None], drawn, int(too_large.sum()))
    variables |= {name: ("statistic", values) for name, values in p_values.items()}
    return xr.Dataset(variables, {"statistic": list(LABELS)})


def _p_values(seen: np.ndarray, drawn: np.ndarray, unknown: int) -> dict[str, np.ndarray]:
    """The p-value of the finished replicates, and its range wherever the unknown ones fall."""
    ties = np.isclose(drawn, seen, rtol=1e-9, atol=0)
    below = np.where(ties, 0.5, drawn < seen).sum((0, 1))
    defined = np.isfinite(drawn - seen).sum((0, 1))
    # A statistic that always equals the observed one, such as a count of absent fossils, is mute.
    defined = np.where(ties.sum((0, 1)) < defined, defined, np.nan)
    return {
        "p_value": below / defined,
        "p_lower": below / (defined + unknown),
        "p_upper": (below + unknown) / (defined + unknown),
    }
