"""Complete trees that prune to a given one, and the density of a complete tree.

Hidden species are added forwards in time. To first order their births and deaths, given the tree,
have the model's rates times and over the ratio of the tree's prospects with one hidden species
more. Those ratios come from the master equation, with a typical phylogenetic diversity standing in
for the true one. They only steer the proposal: the importance weights correct whatever they miss.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.processes.diversity.density import log_chance_unseen
from jaxbd.processes.diversity.hidden import Cells, prospects
from jaxbd.processes.diversity.rates import are_rates
from jaxbd.trees.tree import Array

GeneralRates = Callable[[Array, Array, Array], tuple[Array, Array]]
"""(age, number of species, phylogenetic diversity) -> the birth and death rate of each species."""

FLOOR = 1e-3
"""Of a typical rate. No event that other parameters could allow is impossible to propose."""
_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class History(NamedTuple):
    """A complete tree as stretches of time without an event, oldest first."""

    old: Array
    young: Array
    species: Array
    phylodiversity: Array
    """At the old end."""
    change: Array
    """At the young end: 1 for a birth, -1 for a death, or 0."""


class Augmented(NamedTuple):
    history: History
    log_offset: Array
    """Add the history's log density to get the log importance weight."""
    out_of_slots: Array
    out_of_steps: Array


def log_complete(rates: GeneralRates, history: History) -> Array:
    """The log density of an oriented complete tree. Each stretch is short, and the rates are
    integrated over it at two Gauss-Legendre nodes."""
    span = history.old - history.young

    def at(share: float) -> tuple[Array, Array]:
        diversity = history.phylodiversity + history.species * span * share
        return jax.vmap(rates)(history.old - span * share, history.species, diversity)

    inside = [at(float(node)) for node in _NODES]
    exposure = history.species * span * sum(birth + death for birth, death in inside) / 2
    birth, death = at(1.0)
    rate = jnp.where(history.change > 0, birth, jnp.where(history.change < 0, death, 1))
    possible = jnp.all((rate > 0) & are_rates(*inside[0]) & are_rates(*inside[1]))
    value = jnp.sum(jnp.log(jnp.where(rate > 0, rate, 1)) - exposure)
    return jnp.where(possible, value, -jnp.inf)


class Guide(NamedTuple):
    ratios: Array
    """(cell, j): the prospects with j + 1 hidden species over those with j."""
    floor: Array


def make_guide(rates: GeneralRates, cells: Cells, rho: Array, missing: Array, size: int) -> Guide:
    def typical(cell: Cells, species: Array) -> tuple[Array, Array]:
        middle = (cell.old + cell.young) / 2
        seen = cell.length + cell.lineages * (cell.old - middle)
        # A hidden species adds less length than one in the tree does, since it is younger.
        diversity = seen * (1 + (species / cell.lineages - 1) / 2)
        return jax.vmap(rates, (None, 0, 0))(middle, species, diversity)

    _, chances = prospects(typical, cells, rho, missing, size)
    known = (chances[:, 1:] > 1e-290) & (chances[:, :-1] > 1e-290)
    # Where the prospects vanish, lead back towards the numbers that have some.
    below = jnp.arange(size - 1) < chances.argmax(1)[:, None]
    ratios = jnp.where(known, chances[:, 1:] / chances[:, :-1], jnp.where(below, 1e3, 0))
    middle = (cells.old + cells.young)[:, None] / 2
    lowest = FLOOR * (middle / cells.old[0]).clip(1e-6)
    return Guide(ratios.clip(lowest, 1e3), FLOOR * jnp.log(cells.lineages[-1] + 1) / cells.old[0])


class _State(NamedTuple):
    cell: Array
    age: Array
    hidden: Array
    joins: Array
    """For each living hidden species, when it split from the one before it in its row, or from
    the tree if it is the first. The slots in use come first."""
    after: Array
    """The slot of the next species in the row, or -1."""
    log_offset: Array
    out_of_slots: Array


def augment(
    uniforms: Array,
    rates: GeneralRates,
    cells: Cells,
    guide: Guide,
    rho: Array,
    missing: Array,
    *,
    slots: int,
) -> Augmented:
    """One complete tree, with room for `slots` hidden species at a time. `uniforms` has three
    random numbers for each stretch that it may have."""
    slot, last = jnp.arange(slots, dtype=jnp.int32), len(cells.old) - 1
    # If all hidden species must be gone by the present, their births fade with the age and their
    # deaths rise as its inverse. Otherwise the same clock is set to run nearly evenly.
    lead = jnp.where((rho < 1) | (missing > 0), 10 * cells.old[0], 0)

    def step(state: _State, u: Array) -> tuple[_State, History]:
        cell = jax.tree.map(lambda a: a[state.cell.clip(max=last)], cells)
        hidden = state.hidden
        species, ways = cell.lineages + hidden, 2 * cell.lineages + hidden
        diversity = cell.length + cell.lineages * (cell.old - state.age)
        diversity += jnp.where(slot < hidden, state.joins - state.age, 0).sum()
        left = state.age - cell.young
        now = rates(state.age, species, diversity)
        soon = rates(cell.young, species, diversity + species * left)
        birth, death = (jnp.fmax((a + b) / 2, guide.floor) for a, b in zip(now, soon, strict=True))

        ratios = guide.ratios.at[state.cell.clip(max=last), hidden + np.array([-1, 0])]
        fewer, more = ratios.get(mode="clip")
        clock, middle = state.age + lead, ((cell.old + cell.young) / 2 + lead).clip(1e-300)
        gain, loss = ways * birth * more / middle, hidden * death / fewer * middle
        born = jnp.sqrt((clock**2 + 2 * jnp.log1p(-u[0]) / gain).clip(0)) - lead
        dead = jnp.where(hidden > 0, clock * jnp.exp(jnp.log1p(-u[1]) / loss) - lead, -1)
        happens = (jnp.maximum(born, dead) > cell.young) & (left > 0)
        is_birth, is_death = happens & (born >= dead), happens & (born < dead)
        age = jnp.where(happens, jnp.maximum(born, dead), cell.young)

        then = age + lead
        quiet = gain * (clock**2 - then**2) / 2
        quiet += jnp.where((hidden > 0) & (then > 0), loss * jnp.log(clock / then), 0)
        # Each of the ways of an event is its own complete tree, with this share of the rate.
        each = jnp.where(is_birth, gain / ways * then, jnp.where(is_death, loss / hidden / then, 1))
        log_offset = state.log_offset + jnp.where(left > 0, quiet, 0) - jnp.log(each)

        # A rank beyond the hidden species stands for a lineage of the tree.
        rank = (u[2] * jnp.where(is_birth, ways, hidden)).astype(jnp.int32)
        follower = jnp.where(rank < hidden, state.after[rank], -1)
        chosen, new = slot == rank, is_birth & (slot == hidden)
        # A dying species hands its slot, and the older of their two splits, to its follower.
        heir, gone = is_death & chosen & (follower >= 0), jnp.where(follower >= 0, follower, rank)
        joins = jnp.where(heir, jnp.maximum(state.joins, state.joins[follower]), state.joins)
        after = jnp.where(is_death & (state.after == gone), -1, state.after)
        after = jnp.where(heir, state.after[follower], jnp.where(is_birth & chosen, hidden, after))
        # The last slot in use fills the one that is freed.
        fills, end = is_death & (slot == gone), hidden - 1
        joins = jnp.where(new, age, jnp.where(fills, joins[end], joins))
        after = jnp.where(new, follower, jnp.where(fills, after[end], after))
        after = jnp.where(is_death & (after == end), gone, after)

        branches = ~happens & cell.branches & (state.cell <= last)
        change = (is_birth | branches).astype(jnp.int8) - is_death
        full = state.out_of_slots | (is_birth & (hidden == slots))
        stretch = History(state.age, age, species, diversity, change)
        hidden = hidden + is_birth - is_death
        return _State(state.cell + ~happens, age, hidden, joins, after, log_offset, full), stretch

    start = _State(slot[0], cells.old[0], slot[0], jnp.zeros(slots), slot * 0 - 1, 0.0, False)
    end, history = lax.scan(step, start, uniforms)
    unseen = log_chance_unseen(end.hidden.astype(float), cells.lineages[-1], rho, missing)
    return Augmented(history, end.log_offset + unseen, end.out_of_slots, end.age > 0)
