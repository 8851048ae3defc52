"""What is known of a latent tree beforehand: its samples, their ages, and perhaps its topology."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.trees.genealogy import sample_names
from jaxbd.trees.tree import Tree, is_traced


class Taxa:
    """The samples of a tree that `jaxbd.sample` infers. Pass it as `infer={"taxa": ...}`.

    Args:
        samples: Names, if all are at the present. Otherwise each name's age, or its range as
            (youngest, oldest), within which the age is estimated.
        topology: A tree of these samples, whose topology and sampled ancestors are held fixed.

    Attributes:
        names, youngest, oldest: Of each sample, in the given order.
    """

    def __init__(
        self, samples: Iterable[str] | Mapping[str, Any], *, topology: Tree | None = None
    ) -> None:
        self.names = () if isinstance(samples, str) else tuple(samples)
        if len(self.names) < 2 or not all(isinstance(name, str) and name for name in self.names):
            raise InputError("Taxa takes two or more names, or a dictionary of their ages.")
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"Two samples are named {twice!r}. Give each its own name.")
        ages = samples if isinstance(samples, Mapping) else dict.fromkeys(self.names, 0.0)
        self.youngest, self.oldest = np.array([_range(*each) for each in ages.items()]).T
        self.topology = topology
        if topology is None:
            return
        is_tree = isinstance(topology, Tree) and not is_traced(topology) and topology.has_topology
        names = sample_names(topology) if is_tree else None
        if names is None:
            raise InputError("topology must be one tree with names, as from jaxbd.read_tree.")
        if sorted(names) != sorted(self.names):
            odd = sorted(set(names) ^ set(self.names)) or [n for n in names if names.count(n) > 1]
            raise InputError(
                f"The fixed topology and the samples differ in {odd[0]!r}"
                + f" and {len(odd) - 1} more" * (len(odd) > 1)
                + ". Give both the same names, once each."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Taxa({len(self)} samples, {np.count_nonzero(self.oldest)} before the present)"


def _range(name: str, given: Any) -> tuple[float, float]:
    try:
        young, old = np.broadcast_to(np.asarray(given, float), 2)
    except (TypeError, ValueError):
        young = old = np.nan
    if not 0 <= young <= old < np.inf:
        raise InputError(
            f"The age of {name!r} is {given!r}. Give a time before the present, or a range with "
            "the younger end first."
        )
    return young, old
