"""From an `EpisodicBirthDeath` to simulated trees: batches, capacity and refusals."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from numpyro.primitives import Messenger

from jaxbd.distributions import arguments
from jaxbd.errors import InputError
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.episodic.simulate import Design, Tables, draw, prepare
from jaxbd.processes.parallel import on_accelerator
from jaxbd.trees.tree import Array, Tree, array_module, is_traced

TRACED_CAPACITY = 4096
"""Nodes reserved under tracing, unless the process says otherwise."""
MAX_NODES = 1 << 25
"""The largest tree that is drawn."""
MAX_BATCH_NODES = 1 << 28
"""The largest batch, padding included: 3.5 GB."""
_NODES_A_CALL = 1 << 20
_GROWTH = 8


class with_capacity(Messenger):
    """A NumPyro handler that sets the capacity of every tree distribution in a model.

    Under `jit` or `vmap` a tree cannot be enlarged. Run the model again from the same key inside
    `with_capacity(model, nodes)` while any tree has `overflow` set; the others do not change.
    """

    def __init__(self, fn: Callable[..., Any] | None, capacity: int) -> None:
        self.capacity = checked_capacity(capacity)
        super().__init__(fn)

    def process_message(self, msg: dict[str, Any]) -> None:
        def is_process(part: Any) -> bool:
            return hasattr(part, "capacity") or hasattr(part, "max_nodes")

        def resized(part: Any) -> Any:
            if is_process(part):
                part = copy.copy(part)
                # Where the capacity is a carrying capacity, the nodes go by another name.
                setattr(
                    part, "max_nodes" if hasattr(part, "max_nodes") else "capacity", self.capacity
                )
            return part

        # Plates and masks wrap the distribution, so look inside it.
        if msg["type"] == "sample" and any(map(is_process, jax.tree.leaves(msg["fn"], is_process))):
            msg["fn"] = jax.tree.map(resized, msg["fn"], is_leaf=is_process)


def sample_trees(process: Any, key: Array, sample_shape: tuple[int, ...] = ()) -> Tree:
    """Trees of shape `sample_shape + batch_shape`: whole if concrete, else flagged if not."""
    shape = (*sample_shape, *process.batch_shape)
    simulator, count = Simulator.of(process), math.prod(shape)
    if is_traced(simulator.tables, key):
        capacity = simulator.capacity or TRACED_CAPACITY
        trees = _draw(simulator.tables, key, jnp.arange(count), simulator.design, capacity)
    else:
        trees = simulator.batch(key, count)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), trees)


class Simulator:
    """Draws from a process. Tree i comes from process i of its flattened batch, in rotation."""

    def __init__(self, parameters: Parameters, design: Design, capacity: int | None = None) -> None:
        self.design, self.dtype = design, parameters.age.dtype
        self.tables = _prepare(parameters, design)
        self.capacity = None if capacity is None else checked_capacity(capacity)
        if capacity is None and design.tips and not parameters.samples_the_past():
            self.capacity = 2 * design.tips - 1

    @classmethod
    def of(cls, process: Any) -> Simulator:
        return cls(flat_parameters(process), design_of(process), process.capacity)

    def groups(
        self, key: Array, index: np.ndarray, *, capacity: int, limit: int = MAX_NODES
    ) -> Iterator[tuple[np.ndarray, Tree]]:
        """Whole trees with their indices, in groups of bounded memory.

        A tree that overflows comes in a later group, at a larger capacity. One of more than
        `limit` nodes never comes, and the caller must account for it.
        """
        if not np.all(self.tables.possible):
            raise InputError(
                f"No tree can meet condition={self.design.condition!r} under these parameters: "
                "its chance is zero. Look for rates of 0, or a mass extinction of 1."
            )
        pending = index
        while pending.size:
            # One size for every call at a capacity, so that it compiles once; -1 asks for no tree.
            size = max(1, min(_NODES_A_CALL // capacity, _power_of_two(index.size)))
            unfinished = []
            for first in range(0, pending.size, size):
                part = pending[first : first + size]
                asked = np.pad(part, (0, size - part.size), constant_values=-1)
                trees = _draw(self.tables, key, asked, self.design, capacity)
                trees = _rows(trees, slice(part.size))
                if trees.overflow.any():
                    unfinished.append(part[trees.overflow])
                    part, trees = part[~trees.overflow], _rows(trees, ~trees.overflow)
                if part.size:
                    yield part, trees
            if capacity >= limit or not unfinished:
                return
            pending, capacity = np.concatenate(unfinished), min(capacity * _GROWTH, limit)

    def whole_groups(self, key: Array, count: int) -> Iterator[tuple[np.ndarray, Tree]]:
        """The groups of the first `count` trees, or a refusal if one is too large."""
        drawn = 0
        for group in self.groups(key, np.arange(count), capacity=self.first_capacity(count)):
            drawn += group[0].size
            yield group
        if drawn < count:
            raise runaway(f"{count - drawn} of {count} trees grew past {MAX_NODES:,} nodes")

    def first_capacity(self, count: int) -> int:
        """A capacity that `count` trees will seldom outgrow. It refuses a runaway process."""
        log_samples = np.asarray(self.tables.log_samples, float)
        log_samples = log_samples.max(initial=0, where=~np.isnan(log_samples))
        if log_samples > np.log(MAX_NODES / 4):
            digits = log_samples / np.log(10)
            raise runaway(f"A tree from this process has about 10^{digits:.1f} samples")
        if self.tables.fossils and np.any(self.tables.fossils.too_slow & self.tables.possible):
            raise InputError(
                f"The rates are too high for this age to draw fossil trees under condition="
                f"{self.design.condition!r}. Check their unit of time, or use condition='sampled'."
            )
        # Sizes have a geometric tail, so the largest of n is about log n times the mean.
        likely = 2 * np.exp(log_samples) * (3 + np.log(max(count, 1))) / self.design.lineages**0.5
        return self.capacity or min(max(_power_of_two(likely), 256), MAX_NODES)

    def batch(self, key: Array, count: int) -> Tree:
        """The first `count` trees, whole, as one batch on the host."""

        def empty(nodes: int) -> list[np.ndarray]:
            if count * nodes > MAX_BATCH_NODES:
                raise InputError(
                    f"{count:,} trees with room for {nodes:,} nodes each are too many for one "
                    "batch. Draw fewer at a time, with a new key for each batch."
                )
            shape = count, nodes
            return [np.zeros(shape, self.dtype), np.full(shape, -1, "i4"), np.zeros(shape, "i1")]

        arrays, origin = empty(self.first_capacity(count)), np.zeros(count, self.dtype)
        for index, trees in self.whole_groups(key, count):
            used, room = int(trees.kinds.any(0).sum()), arrays[0].shape[1]
            if used > room:
                smaller, arrays = arrays, empty(_power_of_two(used))
                for old, new in zip(smaller, arrays, strict=True):
                    new[:, :room] = old
            for whole, part in zip(arrays, (trees.ages, trees.parents, trees.kinds), strict=True):
                whole[index, :used] = part[:, :used]
            origin[index] = trees.origin
        ages, parents, kinds = arrays
        return Tree(ages, parents, kinds, origin, np.zeros_like(origin), np.zeros(count, bool))


def flat_parameters(
    process: Any, dtype: Any = None, within: tuple[int, ...] | None = None
) -> Parameters:
    """The process's parameters along one batch axis, by default in the precision of its rates.

    Args:
        within: A shape to broadcast the batch to. What all of it shares is then kept as one row.
    """
    dtype = dtype or jax.dtypes.canonicalize_dtype(process._dtype)

    def flat(name: str, value: Array) -> Array:
        if value is None:
            return None
        xp, rest = array_module(value), () if name in arguments.PER_PROCESS else value.shape[-1:]
        shape = process.batch_shape
        if within is not None:
            shape = () if value.shape == rest else np.broadcast_shapes(shape, within)
        wide = xp.broadcast_to(xp.asarray(value, dtype), shape + rest)
        return wide.reshape(math.prod(shape), *rest)

    return Parameters(*map(flat, Parameters._fields, process._parameters()))


def runaway(finding: str) -> InputError:
    return InputError(
        f"{finding}, which is too many to simulate. Lower birth - death, age or the sampling, and "
        "check that the rates and the age are in the same unit of time."
    )


def design_of(process: Any, default_tips: int | None = None) -> Design:
    options = process._options
    if options.condition != "tips" and options.diversified_from is None:
        return Design(options.lineages, options.condition)
    if not (options.extant_tips or default_tips):
        raise InputError(
            "To draw trees under condition='tips' or diversified_from, give their number of tips "
            "as extant_tips."
        )
    tips = int(options.extant_tips or default_tips or 0)
    unseen = int(options.diversified_from or tips) - tips
    if unseen < 0:
        raise InputError(f"extant_tips={tips} is more than diversified_from={tips + unseen}.")
    return Design(options.lineages, options.condition, tips, unseen, options.unknown_origin)


def checked_capacity(capacity: int) -> int:
    if not (isinstance(capacity, int | np.integer) and 1 <= capacity <= MAX_NODES):
        raise InputError(f"capacity={capacity!r} must be a whole number from 1 to {MAX_NODES:,}.")
    return int(capacity)


def _power_of_two(at_least: float) -> int:
    return 1 << (math.ceil(at_least) - 1).bit_length()


def _rows(arrays: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a)[index], arrays)


@partial(jax.jit, static_argnames="design")
def _prepare(parameters: Parameters, design: Design) -> Tables:
    tables = jax.vmap(partial(prepare, design=design))(lax.stop_gradient(parameters))
    possible = tables.possible
    for name, value in parameters._asdict().items():
        if value is not None:
            valid = arguments.in_range(name, value)
            possible &= valid if name in arguments.PER_PROCESS else valid.all(-1)
    return tables._replace(possible=possible)


@partial(jax.jit, static_argnames=("design", "capacity"))
def _draw(tables: Tables, key: Array, index: Array, design: Design, capacity: int) -> Tree:
    processes = len(tables.possible)

    def one(tables: Tables, key: Array, index: Array) -> Tree:
        own = jax.tree.map(lambda a: a[index % processes if processes > 1 else 0], tables)
        own_key = jax.random.fold_in(key, index.astype(jnp.uint32))
        return draw(own, own_key, index >= 0, design=design, capacity=capacity)

    # A vectorised loop runs as long as its largest tree, which only an accelerator makes up for.
    each = one if on_accelerator() else sequential_vmap(one)
    return jax.vmap(each, (None, None, 0))(tables, key, index)
