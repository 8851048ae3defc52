"""A dated tree as arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxbd.errors import InputError
from jaxbd.trees.states import encode_states

Array = Any
"""A NumPy array on the host, or a JAX array or tracer on the device."""


class Kind(IntEnum):
    """What happens at a node."""

    PADDING = 0
    BRANCHING = 1
    EXTANT = 2
    SERIAL = 3
    ANCESTOR = 4


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def array_module(*values: Any) -> Any:
    """NumPy for concrete values, so that they stay concrete under `jit`; else `jax.numpy`."""
    return jnp if is_traced(*values) else np


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A rooted, dated tree, or a batch of them along leading axes. It is a JAX pytree.

    Each node is one event: a branching (two children), an extant or a serial tip (none), or a
    sampled ancestor (one). The root is node 0, a parent comes before its children, the left child
    before the right, and padding last. Treat the arrays as read-only.

    Attributes:
        ages: Time before the present of each node; 0 for padding.
        parents: Index of each node's parent; -1 for the root and for padding.
        kinds: 1 branching, 2 extant tip, 3 serial tip, 4 sampled ancestor, 0 padding.
        origin: Age at the top of the root's own branch; the root's age if it has none.
        tolerance: How far rounding in the source may have moved an age.
        overflow: True if a simulation outgrew its capacity, so that the tree is incomplete.
        names: One name for each node ("" where it has none), or None.
        has_topology: False if only the ages mean anything, as in `from_branching_times`.
        notes: What the reader decided, in sentences.
        states: For each node and state, whether the node may be in that state; a row without
            any says that nothing is known. None if the tree has no states.
        state_names: The label of each state, or None if states are numbers.
    """

    ages: Array
    parents: Array
    kinds: Array
    origin: Array
    tolerance: Array = 0.0
    overflow: Array = False
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    has_topology: bool = field(default=True, metadata={"static": True})
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})
    states: Array | None = None
    state_names: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    @classmethod
    def from_branching_times(cls, ages: ArrayLike, *, origin: float | None = None) -> Tree:
        """The tree of n + 1 extant tips with these n branching ages, the root's among them.

        Birth-death densities do not depend on the topology, so a ladder stands in for it.
        """
        try:
            times = np.asarray(ages, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Branching times must be numbers: {error}.") from error
        if times.ndim != 1 or times.size == 0:
            raise InputError("Give the branching times as a flat list with at least the root's.")
        if not np.all(valid := np.isfinite(times) & (times > 0)):
            raise InputError(
                f"Branching time {times[~valid][0]} is not a positive age. Give times before "
                "the present, and leave out the tips."
            )
        times, n = np.sort(times)[::-1], times.size
        if origin is not None and not origin >= times[0]:
            raise InputError(f"origin={origin} is younger than the root, at {times[0]:g}.")
        return cls(
            ages=np.concatenate([times, np.zeros(n + 1)]),
            parents=np.concatenate([np.arange(-1, n - 1), np.arange(n), [n - 1]], dtype=np.int32),
            kinds=np.repeat(np.array([Kind.BRANCHING, Kind.EXTANT], np.int8), [n, n + 1]),
            origin=np.float64(times[0] if origin is None else origin),
            has_topology=False,
        )

    def with_states(self, states: Mapping[str, Any], *, order: Sequence[Any] | None = None) -> Tree:
        """This tree with a state for each sample, by its name. Other names are passed over.

        Args:
            states: A state is a number from 0 or a label. None is unknown, and a set or a list
                holds the states that are possible. Spaces and underscores in names are alike.
            order: The labels of states 0, 1 and so on. By default, those that occur, sorted.
        """
        if self.shape or self.names is None:
            raise InputError("States are matched by name. Give them to one tree read from a file.")
        is_sample = np.isin(self.kinds, [Kind.EXTANT, Kind.SERIAL, Kind.ANCESTOR])
        allowed, labels = encode_states(self.names, is_sample, states, order)
        return replace(self, states=allowed, state_names=labels)

    @classmethod
    def stack(cls, trees: Sequence[Tree]) -> Tree:
        """One batch from single trees of any sizes, padded to the largest. It carries no names."""
        if not trees or any(tree.shape for tree in trees):
            raise InputError("Tree.stack takes a list of one or more single trees.")
        xp = array_module(list(trees))
        size = max(tree.ages.shape[-1] for tree in trees)

        def nodes(name: str, fill: int) -> Array:
            arrays = [getattr(tree, name) for tree in trees]
            return xp.stack([xp.pad(a, (0, size - len(a)), constant_values=fill) for a in arrays])

        def scalars(name: str) -> Array:
            return xp.asarray([getattr(tree, name) for tree in trees])

        if len({(tree.states is None, tree.state_names) for tree in trees}) > 1:
            raise InputError(
                "The trees differ in their states. Give with_states one order= for all."
            )
        states = None
        if known := [tree.states for tree in trees if tree.states is not None]:
            count = max(a.shape[1] for a in known)
            room = [[(0, size - a.shape[0]), (0, count - a.shape[1])] for a in known]
            states = xp.stack(list(map(xp.pad, known, room)))
        return cls(
            nodes("ages", 0),
            nodes("parents", -1),
            nodes("kinds", 0),
            scalars("origin"),
            scalars("tolerance"),
            scalars("overflow"),
            has_topology=all(tree.has_topology for tree in trees),
            states=states,
            state_names=trees[0].state_names,
        )

    def unstack(self) -> list[Tree]:
        """The single trees of a concrete batch, in row-major order and without padding."""
        ages, parents, kinds = (np.asarray(a) for a in (self.ages, self.parents, self.kinds))
        scalars = [
            np.broadcast_to(a, self.shape) for a in (self.origin, self.tolerance, self.overflow)
        ]
        states = None if self.states is None else np.asarray(self.states)
        trees = []
        for at in np.ndindex(self.shape):
            used = slice(max(1, int(np.count_nonzero(kinds[at]))))
            origin, tolerance, overflow = (a[at] for a in scalars)
            trees.append(
                Tree(
                    ages[at][used],
                    parents[at][used],
                    kinds[at][used],
                    origin,
                    tolerance,
                    overflow,
                    names=self.names and self.names[used],
                    has_topology=self.has_topology,
                    notes=self.notes,
                    states=None if states is None else states[at][used],
                    state_names=self.state_names,
                )
            )
        return trees

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape: `()` for one tree."""
        return tuple(self.ages.shape[:-1])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def root_age(self) -> Array:
        return array_module(self.ages).asarray(self.ages)[..., 0][()]

    @property
    def num_tips(self) -> Array:
        """Extant and serial tips; sampled ancestors are not tips."""
        return self.num_extant + self.num_serial

    @property
    def num_extant(self) -> Array:
        return self._count(Kind.EXTANT)

    @property
    def num_serial(self) -> Array:
        return self._count(Kind.SERIAL)

    @property
    def num_ancestors(self) -> Array:
        return self._count(Kind.ANCESTOR)

    def _count(self, kind: Kind) -> Array:
        return (array_module(self.kinds).asarray(self.kinds) == int(kind)).sum(-1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # ArviZ stores an observation as one array of its shape; the root age stands for a tree.
        return np.array(self.root_age, dtype=dtype)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.ages, "shape"):
            return f"Tree(ages={self.ages!r})"
        if self.shape:
            return f"Tree(batch of shape {self.shape})"
        return (
            f"Tree({self.num_extant} extant tips, {self.num_serial} serial tips, "
            f"{self.num_ancestors} sampled ancestors, root age {self.root_age:.6g})"
        )
