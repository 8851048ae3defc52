"""A measured curve, such as temperature, for rates to depend on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxbd.errors import InputError
from jaxbd.formats.curves import read_curve
from jaxbd.trees.tree import Array, is_traced

_SLACK = 1e-6
"""The share by which an age may pass the table's end: that of an age typed with seven digits."""
_watched: ContextVar[tuple[Array, list[Covariate]] | None] = ContextVar("watched", default=None)


class Covariate:
    """A function of age that is linear between the rows of a table. Call it in a rate function.

    Args:
        ages: Before the present, in any order. The values of a repeated age are averaged.
        name: For messages and plots.

    Attributes:
        ages: The distinct ages, increasing.
        notes: What the reader decided, in sentences.

    Example:
        >>> temperature = Covariate([0, 10, 10, 20], [4, 7, 9, 12])
        >>> float(temperature(5.0))
        6.0
    """

    def __init__(self, ages: ArrayLike, values: ArrayLike, *, name: str = "covariate") -> None:
        try:
            ages, values = np.asarray(ages, float), np.asarray(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: ages and values must be fixed numbers: {error}") from error
        if ages.ndim != 1 or ages.shape != values.shape or not np.isfinite(ages + values).all():
            raise InputError(f"{name}: give one finite value for each finite age, as flat lists.")
        self.ages, row, repeats = np.unique(ages, return_inverse=True, return_counts=True)
        if len(self.ages) < 2:
            raise InputError(f"{name} needs values at two or more different ages.")
        self.values: np.ndarray = np.bincount(row, values) / repeats
        self.name = name
        self.notes: tuple[str, ...] = ()

    def __call__(self, age: ArrayLike) -> Array:
        """The values at these ages. Beyond the table that is an error, or NaN under tracing."""
        if not is_traced(age):
            self.require(np.min(age), np.max(age))
            return np.interp(np.asarray(age, float), self.ages, self.values)
        if (watched := _watched.get()) and age is watched[0]:
            watched[1].append(self)
        ages, values = (jnp.asarray(a, jnp.result_type(age, 1.0)) for a in (self.ages, self.values))
        return jnp.where(self._covers(age), jnp.interp(age, ages, values), jnp.nan)

    def __repr__(self) -> str:
        span = f"{self.ages[0]:g} to {self.ages[-1]:g}"
        return f"Covariate({self.name!r}, {len(self.ages)} ages from {span})"

    def _covers(self, age: Array) -> Array:
        slack = _SLACK * float(np.abs(self.ages).max())
        return (age >= float(self.ages[0]) - slack) & (age <= float(self.ages[-1]) + slack)

    def require(self, youngest: float, oldest: float) -> None:
        """Raise unless the table covers these ages."""
        if not (self._covers(youngest) and self._covers(oldest)):
            raise InputError(
                f"{self.name} covers ages {self.ages[0]:g} to {self.ages[-1]:g}, but is needed "
                f"from {youngest:g} to {oldest:g}. Extend its table, and check that its ages are "
                "before the present and in the tree's unit."
            )

    def means(self, edges: ArrayLike) -> np.ndarray:
        """The mean over each epoch between these increasing ages."""
        edges = np.asarray(edges, float)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise InputError("Give the epochs' edges as increasing ages, from the youngest.")
        ages = np.union1d(edges, self.ages[(self.ages > edges[0]) & (self.ages < edges[-1])])
        values = self(ages)
        areas = np.diff(ages) * (values[1:] + values[:-1]) / 2
        return np.add.reduceat(areas, np.searchsorted(ages, edges[:-1])) / np.diff(edges)

    def smoothed(self, width: float) -> Covariate:
        """The curve through the means of windows of about this width, level beyond their middles.

        A long, noisy table is slow to integrate, and its noise is not what rates follow.
        """
        if not 0 < width < np.inf:
            raise InputError(f"{self.name}: the width of a window must be positive, not {width}.")
        first, last = self.ages[[0, -1]]
        if (last - first) / width > 1e6:
            raise InputError(f"{self.name}: windows of {width:g} are too many. Widen them.")
        edges = np.linspace(first, last, max(1, round((last - first) / width)) + 1)
        ages = np.concatenate([[first], (edges[1:] + edges[:-1]) / 2, [last]])
        smooth = Covariate(ages, np.pad(self.means(edges), 1, mode="edge"), name=self.name)
        smooth.notes = (
            *self.notes,
            f"{self.name} is averaged in windows of {edges[1] - first:.3g}.",
        )
        return smooth


def read_covariate(
    path: str | os.PathLike[str], *, column: str | None = None, age_column: str | None = None
) -> Covariate:
    """Read a `Covariate` from a table with a column of ages before the present.

    Args:
        column: The heading of the values, if there are several other columns.
        age_column: The heading of the ages, if it does not start with "age" or "time".
    """
    curve = read_curve(path, column, age_column)
    covariate = Covariate(curve.ages, curve.values, name=curve.name)
    repeats = len(curve.ages) - len(covariate.ages)
    averaged = f"{curve.name}: {repeats:,} rows repeat an age, and are averaged with its others."
    covariate.notes = (*curve.notes, *[averaged] * bool(repeats))
    return covariate


@contextmanager
def covariates_called_at(age: Array) -> Iterator[list[Covariate]]:
    """Collect the covariates that a rate function reads at this very age, while it is traced."""
    found: list[Covariate] = []
    token = _watched.set((age, found))
    try:
        yield found
    finally:
        _watched.reset(token)
