"""The rates that a model gives at some values of its parameters, and how well they fit a tree."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from jaxbd.diagnostics.pulled import on_epochs
from jaxbd.distributions.smooth import as_process
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.smooth.epochs import short_epochs
from jaxbd.trees.tree import Kind, Tree

EPOCHS = 100
_FINE = 2000


class Histories(NamedTuple):
    """A row for each set of values. The rates are means over `EPOCHS` equal epochs to the root."""

    birth: np.ndarray
    death: np.ndarray
    pulled_speciation: np.ndarray
    pulled_diversification: np.ndarray
    younger: np.ndarray
    """The expected share of the branchings after the root that are younger than each of `ages`."""


def ages(tree: Tree) -> np.ndarray:
    return np.linspace(0, tree.root_age, _FINE + 1)


def histories(
    model: Callable[[Tree], Any], tree: Tree, site: str, values: Mapping[str, np.ndarray]
) -> Histories:
    """For a model whose `site` observes the tree under a process of extant tips."""

    def epochs(row: dict[str, Any]) -> Parameters:
        process = handlers.trace(handlers.substitute(model, row)).get_trace(tree)[site]["fn"]
        return short_epochs(*as_process(process), _FINE)[0]

    with jax.enable_x64(True):
        fine = jax.device_get(jax.jit(jax.vmap(epochs))(dict(values)))
    start = fine.age[:, None]
    edges = np.hstack([0 * start, np.minimum(fine.breaks, start), start])
    killed = 0 * fine.breaks if fine.mass_extinction is None else fine.mass_extinction
    widths = np.maximum(np.diff(edges), 1e-30 * start)
    pulled = on_epochs(
        widths, fine.birth, fine.death, np.pad(killed, ((0, 0), (1, 0))), fine.rho[:, None]
    )

    def integral(rate: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            totals = np.pad(np.cumsum(rate * widths, 1), ((0, 0), (1, 0)))
        return np.array([np.interp(ages(tree), *row) for row in zip(edges, totals, strict=True)])

    integrals = [integral(rate) for rate in (fine.birth, fine.death, *pulled)]
    with np.errstate(invalid="ignore"):
        means = [
            np.diff(each[:, :: _FINE // EPOCHS]) * EPOCHS / tree.root_age for each in integrals
        ]
        hazard = integrals[2]
        return Histories._make([*means, np.expm1(-hazard) / np.expm1(-hazard[:, -1:])])


def branchings_after_the_root(tree: Tree) -> np.ndarray:
    return np.sort(tree.ages[1:][tree.kinds[1:] == Kind.BRANCHING])


def paradis_metric(tree: Tree, younger: np.ndarray) -> float:
    """The mean over time of the squared difference between the observed and the expected
    distribution function of the branching times (Paradis 2011)."""
    branchings, grid = branchings_after_the_root(tree), ages(tree)
    if not branchings.size:
        return np.nan
    edges = np.union1d(grid, branchings)
    middles = (edges[1:] + edges[:-1]) / 2
    gap = np.searchsorted(branchings, middles) / branchings.size - np.interp(middles, grid, younger)
    return float(np.average(gap**2, weights=np.diff(edges)))
