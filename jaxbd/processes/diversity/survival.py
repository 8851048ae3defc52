"""The chance that each starting lineage leaves a sampled descendant.

Given N species that descend from both crown lineages, the split between the two is uniform, so a
death ends one side with chance 2 / (N(N - 1)). That leaves one backward equation in N. It cannot
be cut off, because the risk that remains at N falls only as 1/N. So the grid is every whole number
up to some size, and then spreads to a million more. There the solution is smooth, and is
interpolated by polynomials in 1/(N - 1), which is exact for constant rates.
"""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.processes.diversity import banded
from jaxbd.processes.diversity.rates import Rates, are_rates, tabulate, within_reach
from jaxbd.trees.tree import Array

TAIL, GROWTH, WIDTH = 96, 1.13, 3
MARGIN = 8
"""Nodes of the tail that are kept beyond reach, for the sake of their neighbours' stencils."""


@cache
def _grid(exact: int, lineages: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of species, and weights that give u(N ± 1) - u(N) from the nodes around N.

    The weights' axes are: whether the clade grows at N, up or down, band, node. Each stencil
    leans towards where the clade is going, which keeps the equation stable.
    """
    gaps = np.append(np.ones(exact), np.round(GROWTH ** np.arange(TAIL)))
    nodes = lineages - 1 + np.cumsum(gaps)
    weights = np.zeros((2, 2, 2 * WIDTH + 1, len(nodes)))
    weights[:, 0, WIDTH + 1, :exact] = weights[:, 1, WIDTH - 1, :exact] = 1
    inverse, rows = 1 / (nodes - 1).clip(0.5), np.arange(exact, len(nodes) - WIDTH)
    for grows, direction in np.ndindex(2, 2):
        target = 1 / (nodes[rows] - 2 * direction)
        offsets = np.arange(-WIDTH, WIDTH) + grows
        for d in offsets:
            others = inverse[rows[:, None] + offsets[offsets != d]]
            factors = (target[:, None] - others) / (inverse[rows + d, None] - others)
            weights[grows, direction, WIDTH + d, rows] = factors.prod(1)
    weights[:, :, WIDTH] = 0
    weights[:, :, WIDTH] = -weights.sum(2)
    return nodes, weights


def stays_within(rates: Rates, lineages: int, size: int, dtype: jnp.dtype) -> Array:
    """Whether a clade keeps to the first `size` numbers of species, so that it needs no tail."""
    species = jnp.arange(lineages, lineages + size + 1, dtype=dtype)
    return ~within_reach(*tabulate(rates, species), 1)[-1]


def log_survival(
    rates: Rates, age: Array, rho: Array, *, lineages: int, exact: int, tail: bool, most_work: float
) -> tuple[Array, Array]:
    """Also the work that it takes, in jumps; beyond `most_work` the value means nothing."""
    nodes, weights = _grid(exact, lineages)
    if not tail:
        nodes, weights = nodes[:exact], weights[:, :, WIDTH - 1 : WIDTH + 2, :exact]
    nodes, weights = jnp.asarray(nodes, age.dtype), jnp.asarray(weights, age.dtype)
    birth, death = tabulate(rates, nodes)
    reach = within_reach(birth, death, jnp.diff(nodes, append=nodes[-1])).sum()
    moving = jnp.arange(len(nodes)) < jnp.where(reach > exact, reach + MARGIN, reach)
    valid, middle = jnp.all(are_rates(birth, death) | ~moving), weights.shape[2] // 2
    up, down = (jnp.where(moving & valid, nodes * rate, 0) for rate in (birth, death))
    rise, fall = jnp.where(birth > death, weights[1], weights[0])
    lost = 2 / (nodes * (nodes - 1)) if lineages == 2 else 0
    bands = (
        (up * rise + down * (1 - lost) * fall).at[middle].add(-down * lost * (fall[middle] != 0))
    )

    sizes = lax.stop_gradient(jnp.abs(bands))
    pace = jnp.maximum(sizes[middle], sizes.sum(0) - sizes[middle]).max()
    work = jnp.where(valid, lax.stop_gradient(pace * age), jnp.nan)
    steps = jnp.where(work <= most_work, jnp.ceil(work / banded.longest_step(age.dtype)), 0)
    step = age / steps.clip(1)

    def go_back(_: Array, chance: Array) -> Array:
        return banded.advance(list(bands), chance, step, pace, banded.count_terms(pace * step))

    chance = lax.fori_loop(0, steps.astype(int), go_back, _sampled(nodes, rho, lineages))
    return jnp.log(chance[0]), work


def _sampled(species: Array, rho: Array, lineages: int) -> Array:
    """The chance that sampling finds every starting lineage, if each has living descendants."""
    partial = jnp.where(rho < 1, rho, 0.5)
    log_missed = jnp.log1p(-partial)
    chance = -jnp.expm1(species * log_missed)
    if lineages == 2:
        # One side is missed with a mean chance that is a geometric sum over its sizes.
        missed = -(1 - partial) * jnp.expm1((species - 1) * log_missed) / partial / (species - 1)
        chance = 2 * (1 - missed) - chance
    return jnp.where(rho < 1, chance, 1)
