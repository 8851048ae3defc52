"""From a `MultitypeBirthDeath` to simulated trees: batches, capacity and refusals."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.distributions.simulation import MAX_BATCH_NODES, TRACED_CAPACITY
from jaxbd.errors import InputError
from jaxbd.processes.multitype.events import Design, tabulate
from jaxbd.processes.multitype.rates import Parameters, survival_forever
from jaxbd.processes.multitype.simulate import EVENTS_PER_NODE, MOST_ATTEMPTS, draw
from jaxbd.trees.tree import Array, Tree, is_traced

MAX_CAPACITY = 1 << 21
"""Events are drawn one after another, so a larger population would take minutes."""
_GROWTH = 8
_NODES_A_CALL = 1 << 22


def sample_trees(process: Any, key: Array, sample_shape: tuple[int, ...]) -> Tree:
    """Trees of shape `sample_shape + batch_shape`: whole if concrete, else flagged if not."""
    if process.root is None:
        raise InputError(
            "root='fitzjohn' weighs the states by a tree, so none can be drawn from it. Give a "
            "state or weights."
        )
    shape, parameters = (*sample_shape, *process.batch_shape), process._parameters()
    if parameters.age is not None:
        parameters = parameters._replace(age=parameters.age.reshape(-1))
    design = Design(
        len(process.states),
        parameters.rates.children_differ,
        parameters.samples_the_past(),
        process._options.lineages,
        process.condition,
        process.tips,
    )
    rows = partial(_rows, parameters, process._is_valid(), key, design=design, shown=process.states)
    index = np.arange(math.prod(shape))
    if is_traced(parameters, key, jnp.zeros(())):
        trees = rows(index, capacity=usual_capacity(process))
    else:
        if design.tips and not _can_grow(parameters):
            raise InputError(
                "This process is certain to die out, or never grows, so it may never reach "
                f"{design.tips} tips. Raise birth, or stop it at an age."
            )
        trees = _whole(rows, index, usual_capacity(process, traced=False))
        if np.isnan(trees.ages).any():
            raise InputError("The root cannot split: its birth rate is 0. Choose another root.")
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), trees)


def usual_capacity(process: Any, *, traced: bool = True) -> int:
    if process.capacity or not process.tips:
        return process.capacity or (TRACED_CAPACITY if traced else 512)
    rho = np.ones(1) if is_traced(process.rho) else np.asarray(process.rho)
    return min(MAX_CAPACITY, 1024 + math.ceil(process.tips / rho.min(initial=1, where=rho > 0)))


def _whole(rows: Any, index: np.ndarray, capacity: int) -> Tree:
    """Draw again, with more room, until every tree is whole."""
    count, trees = len(index), None
    while True:
        size = max(1, min(len(index), _NODES_A_CALL // capacity))
        for first in range(0, max(1, len(index)), size):
            own = index[first : first + size]
            part = rows(np.pad(own, (0, size - len(own)), constant_values=-1), capacity=capacity)
            part = jax.tree.map(itemgetter(slice(len(own))), jax.device_get(part))
            if part.overflow.any() and capacity >= MAX_CAPACITY:
                raise InputError(
                    f"A tree was not complete after {EVENTS_PER_NODE * capacity:,} events, or did "
                    f"not meet its condition in {MOST_ATTEMPTS:,} attempts. Lower birth - death or "
                    "age, raise the sampling, and check that rates and age share a unit of time."
                )
            trees = _inserted(trees, part, own, count)
        assert trees is not None
        if not len(index := np.flatnonzero(trees.overflow)):
            return trees
        capacity = min(capacity * _GROWTH, MAX_CAPACITY)


def _inserted(trees: Tree | None, part: Tree, index: np.ndarray, count: int) -> Tree:
    used, room = int(part.kinds.any(0).sum()), 0 if trees is None else trees.ages.shape[1]
    if trees is None or used > room:
        nodes = min(part.ages.shape[1], 1 << max(6, used.bit_length()))
        if count * nodes > MAX_BATCH_NODES:
            raise InputError(
                f"{count:,} trees with room for {nodes:,} nodes each are too many for one batch. "
                "Draw fewer at a time, with a new key for each batch."
            )
        wider = jax.tree.map(
            lambda a: np.zeros((count, *(nodes, *a.shape[2:])[: a.ndim - 1]), a.dtype), part
        )
        wider.parents[:] = -1
        trees = wider if trees is None else _inserted(wider, trees, np.arange(count), count)
    for whole, own in zip(jax.tree.leaves(trees), jax.tree.leaves(part), strict=True):
        nodes = (slice(used),) * (own.ndim > 1)
        whole[(index, *nodes)] = own[(slice(None), *nodes)]
    return trees


@jax.jit
def _can_grow(parameters: Parameters) -> Array:
    rates = parameters.rates.of(0)
    enough = jnp.finfo(rates.death.dtype).eps ** 0.5
    if rates.sampling is not None:
        # Samples add up even in a population that dies out.
        return (rates.birth.max() > 0) & (rates.sampling.max() > 0)
    return (rates.birth.max() > 0) & (parameters.root @ survival_forever(rates) > enough)


@partial(jax.jit, static_argnames=("design", "shown", "capacity"))
def _rows(
    parameters: Parameters,
    valid: Array,
    key: Array,
    index: Array,
    *,
    design: Design,
    shown: tuple[int, ...],
    capacity: int,
) -> Tree:
    """Tree i has the age i of the flattened batch, in rotation; -1 asks for no tree."""
    parameters = lax.stop_gradient(parameters)

    def one(index: Array) -> tuple[Any, Array]:
        own = parameters
        if own.age is not None:
            own = own._replace(age=own.age[index % len(own.age)])
        own_key = jax.random.fold_in(key, index.astype(jnp.uint32))
        return tabulate(own, design), jax.random.bits(own_key, (2,), jnp.uint32)

    tables, seeds = jax.vmap(one)(index)
    possible = valid & (tables.cumulative[jnp.arange(len(index)), tables.first_epoch, -1, -1] > 0)
    if design.tips:
        possible &= _can_grow(parameters)
    trees = draw(tables, seeds, possible & (index >= 0), design, capacity)
    states = trees.states
    if states is not None and shown != tuple(range(len(shown))):
        states = (states[..., None] & np.eye(max(shown) + 1, dtype=bool)[list(shown)]).any(-2)
    return replace(trees, ages=jnp.where(possible[:, None], trees.ages, jnp.nan), states=states)
