"""Reconstructed trees of a clade whose rates depend on its number of species.

All species are alike, so the tree of the living has a uniform ranked shape whatever its branching
ages, and only those need be followed. Laid out in a row, N species have N - 1 branchings between
neighbours, in random order. Losing a species at an end of the row removes any one of them, and
losing an inner one removes the younger of two. So the memory does not grow with the turnover.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.diversity.rates import Rates, are_rates
from jaxbd.trees.tree import Array, Kind, Tree

MOST_ATTEMPTS = 100_000
SPECIES_PER_NODE = 4
"""Room for living species, seen or not, for each node that the tree may have."""


class _Clade(NamedTuple):
    key: Array
    age: Array
    species: Array
    branchings: Array
    """The first species - 1 count. A crown's root is among them, and ends the clade if it goes."""
    doomed: Array
    """After the present: how many species are still to be removed as unsampled."""
    valid: Array


def draw(
    key: Array,
    rates: Rates,
    age: Array,
    rho: Array,
    missing: Array,
    *,
    lineages: int,
    conditioned: bool,
    nodes: int,
) -> Tree:
    """One tree, which does not depend on `nodes` unless it overflows. Its ages are NaN if the
    rates are not valid, or no attempt met the condition."""
    room, dtype = SPECIES_PER_NODE * nodes + 2, age.dtype

    def lose_one(clade: _Clade, u: Array) -> tuple[Array, Array, Array]:
        """The new count, and a place with the age that it takes."""
        gaps = clade.species - 1
        first = (u[0] * gaps).astype(jnp.int32)
        second = (first + 1 + (u[1] * (gaps - 1)).astype(jnp.int32)) % gaps.clip(1)
        at_end = u[2] * clade.species < 2
        gone = jnp.where(
            at_end | (clade.branchings[first] < clade.branchings[second]), first, second
        )
        uprooted = (gone == 0) & (lineages == 2)
        return jnp.where(uprooted, 0, gaps), gone, clade.branchings[(gaps - 1).clip(0)]

    def change(clade: _Clade) -> _Clade:
        key, own = jax.random.split(clade.key)
        u = jax.random.uniform(own, (5,), dtype)
        birth, death = rates(clade.species.astype(dtype))
        wait = -jnp.log1p(-u[3]) / (clade.species * (birth + death))
        later, sampling = (clade.age - wait).astype(dtype), clade.age == 0
        happens = later > 0
        splits = happens & (u[4] * (birth + death) < birth)
        dies = (happens & ~splits) | (sampling & (u[4] >= rho)) | (sampling & (missing > 0))
        fewer, gone, moved = lose_one(clade, u)
        place = jnp.where(splits, clade.species - 1, jnp.where(dies, gone, room - 1))
        return _Clade(
            key,
            jnp.where(happens, later, 0),
            jnp.where(splits, clade.species + 1, jnp.where(dies, fewer, clade.species)),
            clade.branchings.at[place].set(jnp.where(splits, later, moved)),
            jnp.where(
                sampling, clade.doomed - 1, jnp.where(rho < 1, clade.species, missing)
            ).astype(jnp.int32),
            clade.valid & (sampling | are_rates(birth, death)),
        )

    def goes_on(clade: _Clade) -> Array:
        alive = (clade.species > 0) & (clade.species < room) & clade.valid
        return alive & ((clade.age > 0) | (clade.doomed > 0))

    def attempt(state: tuple[Array, _Clade]) -> tuple[Array, _Clade]:
        count, last = state
        fresh = last._replace(
            age=age, species=jnp.int32(lineages), branchings=last.branchings.at[0].set(age)
        )
        return count + 1, lax.while_loop(goes_on, change, fresh)

    def must_retry(state: tuple[Array, _Clade]) -> Array:
        count, last = state
        return (last.species == 0) & last.valid & (count < (MOST_ATTEMPTS if conditioned else 1))

    key, shape_key = jax.random.split(key)
    valid = (age > 0) & (age < jnp.inf) & (rho > 0) & (rho <= 1)
    none = _Clade(key, age, jnp.int32(0), jnp.zeros(room, dtype), jnp.int32(0), valid)
    _, clade = lax.while_loop(must_retry, attempt, (0, none))
    tree = _arrange(shape_key, clade.branchings, clade.species, nodes)
    failed = ~clade.valid | ((clade.species == 0) & conditioned)
    overflow = 2 * clade.species - 1 > nodes
    return Tree(jnp.where(failed, jnp.nan, tree[0]), *tree[1:], age, jnp.zeros_like(age), overflow)


def _arrange(key: Array, branchings: Array, tips: Array, nodes: int) -> tuple[Array, Array, Array]:
    """Ages, parents and kinds of a tree in which each branching takes a random lineage."""
    ordered = -jnp.sort(-jnp.where(jnp.arange(len(branchings)) < tips - 1, branchings, 0))

    def split(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, split_nodes = state
        which = (jax.random.uniform(jax.random.fold_in(key, i)) * (i + 1)).astype(jnp.int32)
        split_nodes = split_nodes.at[i].set(ends[which])
        return ends.at[which].set(2 * i + 1).at[i + 1].set(2 * i + 2), split_nodes

    half, node = nodes // 2 + 1, jnp.arange(nodes)
    start = jnp.zeros(half + 1, jnp.int32), jnp.full(half, nodes, jnp.int32)
    _, split_nodes = lax.fori_loop(jnp.int32(0), jnp.minimum(tips - 1, half), split, start)
    ages = jnp.zeros(nodes, ordered.dtype).at[split_nodes].set(ordered[:half], mode="drop")
    used = node < 2 * tips - 1
    parents = jnp.where(used & (node > 0), split_nodes[(node - 1).clip(0) // 2], -1)
    kinds = jnp.where(used, jnp.where(ages > 0, int(Kind.BRANCHING), int(Kind.EXTANT)), 0)
    return ages, parents, kinds.astype(jnp.int8)
