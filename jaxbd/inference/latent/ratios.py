"""Node ages as unconstrained numbers (Ji et al. 2023).

A branching's coordinate is the logit of how far it lies from the oldest sample below it towards its
parent. Calibrations narrow both ends. A sample's coordinate places it in its own range.

Distances are measured by the birth rate. The density of an episodic process jumps whenever a node
crosses a break, which no Hamiltonian path survives; the Jacobian of this measure cancels the jumps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.trees.genealogy import Genealogy, below, by_doubling, common_ancestors
from jaxbd.trees.tree import Array

_NO_BOUND, _MOST_STRETCH = 1e200, 7.0


class Bounds(NamedTuple):
    """The ranges of the samples' ages, and the members and ranges of calibrated clades."""

    youngest: np.ndarray
    oldest: np.ndarray
    members: np.ndarray
    clade_youngest: np.ndarray
    clade_oldest: np.ndarray
    crown: bool
    """Whether the root is at the start of the process."""

    @property
    def has_ranges(self) -> bool:
        return bool(np.any(self.oldest > self.youngest))


class Ruler:
    """Ages as multiples of the typical wait for a branching that the tree shows."""

    def __init__(self, process: Any) -> None:
        self.start, self._edges, self._slopes = (
            jnp.asarray(process.age, float),
            np.zeros(1),
            np.ones(1),
        )
        if isinstance(process, EpisodicBirthDeath) and process.breaks.shape[-1]:
            rates = process._parameters()
            logs = jnp.log(jnp.maximum(rates.birth, 1e-300))
            if rates.mass_extinction is not None:
                logs += jnp.pad(jnp.log1p(-rates.mass_extinction.clip(0, 0.999)).cumsum(), (1, 0))
            # An epoch without data can have any rate, and must not take all the digits.
            self._slopes = jnp.exp((logs - logs.mean()).clip(-_MOST_STRETCH, _MOST_STRETCH))
            self._edges = jnp.pad(rates.breaks, (1, 0))
        self._marks = jnp.pad(jnp.cumsum(self._slopes[:-1] * jnp.diff(self._edges)), (1, 0))

    def measure(self, ages: Array) -> Array:
        return _piecewise(ages, self._edges, self._marks, self._slopes)[0]

    def ages(self, measures: Array) -> tuple[Array, Array]:
        """With their derivatives."""
        return _piecewise(measures, self._marks, self._edges, 1 / self._slopes)


def _piecewise(x: Array, edges: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    piece = jnp.searchsorted(edges, x, side="right") - 1 if len(edges) > 1 else 0
    edge, value, slope = (jnp.asarray(each)[piece] for each in (edges, values, slopes))
    return value + slope * (x - edge), slope


class Ratios:
    """The coordinates for one topology. `free` marks the slots that have one."""

    def __init__(self, genealogy: Genealogy, bounds: Bounds) -> None:
        self._genealogy, self._bounds = genealogy, bounds
        self._count = count = len(bounds.youngest)
        self._ancestor, size = genealogy.ancestor_at(), 2 * count - 1
        self._pinned = (self._ancestor >= 0) | (genealogy.is_root & bounds.crown)
        self._inner = (np.arange(size) >= count) & ~self._pinned
        self.free = self._inner | np.pad(bounds.oldest > bounds.youngest, (0, count - 1))
        floor, self._cap = jnp.pad(bounds.youngest, (0, count - 1)), jnp.full(size, _NO_BOUND)
        if len(bounds.members):
            slots, _ = common_ancestors(genealogy, bounds.members)
            floor = floor.at[slots].max(bounds.clade_youngest)
            self._cap = self._cap.at[slots].min(bounds.clade_oldest)
        self._fixed_floor = below(genealogy.parents, floor, "max")

    def _floor(self, samples: Array) -> Array:
        if not self._bounds.has_ranges:
            return self._fixed_floor
        order = jnp.argsort(samples)
        oldest = order[below(self._genealogy.parents, jnp.argsort(order), "max")]
        return jnp.maximum(self._fixed_floor, samples[oldest])

    def place(self, coordinates: Array, process: Any) -> tuple[Genealogy, Array]:
        """The tree under this process, and the log Jacobian: -inf if its ages cannot all hold."""
        bounds, count, shares = self._bounds, self._count, jax.nn.sigmoid(coordinates)
        samples = bounds.youngest + (bounds.oldest - bounds.youngest) * shares[:count]
        ruler, own = Ruler(process), jnp.pad(samples, (0, count - 1))
        held = jnp.where(self._pinned, ruler.start, own)
        held = jnp.where(self._ancestor >= 0, own[self._ancestor], held)
        floor, cap, fixed = ruler.measure(jnp.stack([self._floor(samples), self._cap, held]))
        start = ruler.measure(ruler.start)

        def compose(maps: tuple[Array, ...], jump: Array) -> tuple[Array, ...]:
            """Each measure is min(slope · its parent's + offset, limit), and such maps compose."""
            slope, offset, limit = maps
            if len(bounds.members):
                limit = jnp.minimum(limit, slope * limit[jump] + offset)
            return slope * slope[jump], slope * offset[jump] + offset, limit

        slope = jnp.where(self._inner, shares, 0)
        offset = jnp.where(self._inner, floor * (1 - shares), fixed)
        limit = jnp.where(self._inner, offset + slope * cap, _NO_BOUND)
        maps = jnp.append(slope, 0), jnp.append(offset, start), jnp.append(limit, _NO_BOUND)
        slope, offset, limit = by_doubling(self._genealogy.parents, compose, maps)
        measures = jnp.minimum(slope * start + offset, limit)[:-1]
        ages, stretch = ruler.ages(measures)
        placed = self._genealogy._replace(ages=jnp.where(self._inner, ages, held))

        ceiling = jnp.minimum(placed.of_parent(measures, start), cap)
        spans = jnp.where(self._inner, (ceiling - floor) * stretch, 1)
        squeeze = jax.nn.log_sigmoid(coordinates) + jax.nn.log_sigmoid(-coordinates)
        log_jacobian = jnp.sum(jnp.where(self.free, squeeze, 0) + jnp.log(jnp.abs(spans)))
        may_touch = jnp.pad(placed.ancestors, (0, count - 1)) | (placed.is_root & bounds.crown)
        ordered = (spans > 0) & (
            may_touch | (placed.ages < placed.of_parent(placed.ages, ruler.start))
        )
        return placed, log_jacobian + jnp.where(ordered.all(), 0, -jnp.inf)

    def coordinates(self, process: Any) -> Array:
        """Of the tree as it is."""
        ages, count, ruler = self._genealogy.ages, self._count, Ruler(process)
        ceiling = jnp.minimum(self._genealogy.of_parent(ages, ruler.start), self._cap)
        inner = ruler.measure(jnp.stack([self._floor(ages[:count]), ages, ceiling]))[:, count:]
        samples = jnp.stack([self._bounds.youngest, ages[:count], self._bounds.oldest])
        low, at, high = jnp.hstack([samples, inner])
        return jnp.where(self.free, jnp.log(at - low) - jnp.log(high - at), 0)
