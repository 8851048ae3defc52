"""How a sub-model tells the sampler what its sites are: a tag in each site's `infer` dictionary."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxbd.trees.tree import Array

KEY = "jaxbd"


@dataclass(frozen=True, eq=False)
class Walk:
    """A chain y with y[i+1] = persistence[i] · y[i] + steps[i] · local[i] · global · unit[i].

    The site with role "first" holds y[0], or exp(y[0] + offset) if there is an offset.
    """

    unit: np.ndarray
    persistence: np.ndarray
    jump: float
    """The size of a change in y that matters, relative to one in a log rate."""
    widths: np.ndarray | None
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SpikeAndSlab:
    """Independent events, each with this probability and a Beta(alpha, beta) size."""

    probability: float
    alpha: float
    beta: float
    attributes: dict[str, Any] = field(default_factory=dict)


class Tag(NamedTuple):
    prior: Walk | SpikeAndSlab
    role: str
    suffix: str
    """What follows the sub-model's name in this site's name."""
    offset: Array | None = None


def tag(prior: Walk | SpikeAndSlab, role: str, suffix: str = "", **extra: Any) -> dict[str, Tag]:
    return {KEY: Tag(prior, role, suffix or f"_{role}", **extra)}
