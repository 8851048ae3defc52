"""The number of species through time that a diversity-dependent fit implies, given the tree."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.distributions.diversity_scoring import Settings, branching_ages
from jaxbd.models.diversity import PARAMETERS, DiversityModel
from jaxbd.processes.diversity.hidden import Cells, hidden_species
from jaxbd.processes.diversity.rates import CapacityRates, tabulate
from jaxbd.trees.tree import Array, Tree

MOST_DRAWS = 100


def species_through_time(
    model: DiversityModel, tree: Tree, draws: Mapping[str, np.ndarray], levels: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Falling ages, and quantiles of the number of species just before each, as (level, age).

    Args:
        draws: Values of the free parameters. The distributions at evenly spaced ones are mixed.
    """
    option, age = model.options.get, float(model.age(tree))
    rho, missing, tips = option("rho", 1), option("missing", 0), int(tree.num_tips)
    settings = Settings.of(
        option("start", "crown"), "none", rho, missing, False, option("truncation")
    )
    branchings = branching_ages(tree, settings.lineages)[: tips - settings.lineages]
    cells = Cells.of(branchings, age, settings.lineages)
    # An estimate of zero stands for a limit, which a power law does not reach.
    values = [np.ravel({**model.priors, **draws}[name]).clip(1e-30) for name in PARAMETERS]
    form = float(option("dependence") == "power"), float(option("acts_on") == "death")
    table = np.stack(np.broadcast_arrays(*values, *form))
    rates = CapacityRates(*table[:, :: -(-table.shape[1] // MOST_DRAWS)])
    with jax.enable_x64(True):
        mixed = _mixed(rates, cells, float(rho), float(missing), settings.states(tips))
    below = np.cumsum(np.asarray(mixed), 1)
    species = cells.lineages + (below < np.reshape(levels, (-1, 1, 1))).sum(-1)
    kept = cells.old > cells.young
    at_start = np.full((len(levels), 1), settings.lineages)
    return np.append(age, cells.young[kept]), np.hstack([at_start, species[:, kept]])


@partial(jax.jit, static_argnames="size")
def _mixed(rates: CapacityRates, cells: Cells, rho: Array, missing: Array, size: int) -> Array:
    def add(total: Array, own: CapacityRates) -> tuple[Array, None]:
        return total + hidden_species(
            lambda _, n: tabulate(own, n), cells, rho, missing, size
        ), None

    return lax.scan(add, jnp.zeros((len(cells.old), size)), rates)[0] / len(rates.birth)
