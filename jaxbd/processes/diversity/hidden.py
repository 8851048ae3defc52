"""How many species a clade had at each age, given its tree: a backward and a forward pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.processes.diversity import banded
from jaxbd.processes.diversity.density import log_chance_unseen
from jaxbd.processes.diversity.rates import are_rates, generator, round_up, within_reach
from jaxbd.trees.tree import Array

EVEN_CELLS, HALVINGS = 32, 6
MOST_STEPS = 2048
"""In a cell: more than the density itself will ever take."""


class Cells(NamedTuple):
    """Stretches of time without a branching, oldest first. Padding has no length."""

    old: Array
    young: Array
    lineages: Array
    branches: Array
    """Whether the tree branches at the young end."""
    length: Array
    """Of all the tree's branches, down to the old end."""

    @classmethod
    def of(cls, branchings: np.ndarray, age: float, lineages: int) -> Cells:
        """Ever shorter cells near the present follow the hidden species as they must die out."""
        even = age * np.arange(1, EVEN_CELLS) / EVEN_CELLS
        young = np.concatenate([branchings, even, even[0] / 2 ** np.arange(1, HALVINGS + 1), [0]])
        order = np.argsort(-young, kind="stable")
        spare = round_up(len(young)) - len(young)
        young, branches = (
            np.pad(young[order], (0, spare)),
            np.pad(order < len(branchings), (0, spare)),
        )
        old, counts = np.append(age, young[:-1]), lineages + np.cumsum(branches) - branches
        lengths = counts * (old - young)
        return cls(old, young, counts.astype(float), branches, np.cumsum(lengths) - lengths)


CellRates = Callable[[Cells, Array], tuple[Array, Array]]
"""(one cell, numbers of species) -> the birth and death rates in it."""


def _generator(rates: CellRates, cell: Cells, size: int, total: Array) -> tuple[Array, ...]:
    species = cell.lineages + jnp.arange(size)
    birth, death = rates(cell, species)
    usable = within_reach(birth, death, species >= total) & are_rates(birth, death)
    birth, death = jnp.where(usable, birth, 0), jnp.where(usable, death, 0)
    return birth, *generator(birth, death, cell.lineages)


def _evolve(bands: list[Array], x: Array, duration: Array) -> Array:
    """Up to a factor."""
    pace = -bands[1].min()
    steps = jnp.ceil(2 * pace * duration / banded.longest_step(x.dtype)).clip(max=MOST_STEPS)
    step = duration / steps.clip(1)

    def advance(_: Array, x: Array) -> Array:
        terms = banded.count_terms(jnp.minimum(2 * pace * step, banded.longest_step(x.dtype)))
        return _normalised(banded.advance(bands, x, step, pace, terms))

    return lax.fori_loop(0, steps.astype(int), advance, x)


def _normalised(x: Array) -> Array:
    return x / x.sum().clip(jnp.finfo(x.dtype).tiny)


def prospects(
    rates: CellRates, cells: Cells, rho: Array, missing: Array, size: int
) -> tuple[Array, Array]:
    """The relative chance of the rest of the tree for 0, 1, ... hidden species, at the old end
    and in the middle of each cell."""
    tips = cells.lineages[-1]

    def go_back(later: Array, cell: Cells) -> tuple[Array, tuple[Array, Array]]:
        birth, rises, falls, leaves = _generator(rates, cell, size, tips + missing)
        later = _normalised(jnp.where(cell.branches, birth * later, later))
        bands, half = [falls, -leaves, rises], (cell.old - cell.young) / 2

        def halfway(x: Array, _: None) -> tuple[Array, Array]:
            return (x := _evolve(bands, x, half)), x

        _, (middle, old) = lax.scan(halfway, later, length=2)
        return old, (old, middle)

    logs = log_chance_unseen(jnp.arange(size, dtype=float), tips, rho, missing)
    return lax.scan(go_back, jnp.exp(logs - logs.max()), cells, reverse=True)[1]


def hidden_species(rates: CellRates, cells: Cells, rho: Array, missing: Array, size: int) -> Array:
    """The chance of 0, 1, ... hidden species at the young end of each cell."""
    ahead, _ = prospects(rates, cells, rho, missing, size)
    logs = log_chance_unseen(jnp.arange(size, dtype=float), cells.lineages[-1], rho, missing)
    after = jnp.vstack([ahead[1:], jnp.exp(logs - logs.max())])

    def over(a: Array, b: Array) -> Array:
        return jnp.where(b > 1e-290, a / b, 0)

    # The forward weights are carried times the prospects, which keeps them within a float's range.
    def go_on(chances: Array, row: tuple[Cells, Array, Array]) -> tuple[Array, Array]:
        cell, before, after = row
        birth, rises, falls, leaves = _generator(rates, cell, size, cells.lineages[-1] + missing)
        bands = [
            jnp.pad(rises[:-1] * over(before[1:], before[:-1]), (1, 0)),
            -leaves,
            jnp.pad(falls[1:] * over(before[:-1], before[1:]), (0, 1)),
        ]
        chances = _evolve(bands, chances, cell.old - cell.young) * over(after, before)
        return (chances := _normalised(jnp.where(cell.branches, birth * chances, chances))), chances

    return lax.scan(go_on, jnp.zeros(size).at[0].set(1), (cells, ahead, after))[1]
