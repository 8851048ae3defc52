"""Coordinates in which a boundary of the parameter space is an ordinary point.

On the log scale a rate of zero lies at the end of an endless plateau: an optimiser crawls towards
it, and cannot come back. As tan² u times a typical value, zero and infinity are at u = 0 and π/2,
and a maximum there is a smooth one. A parameter between two bounds is treated so by its odds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxbd.inference.surface import Surface

_NEAREST = 1e-12
"""How close to a boundary a model is evaluated."""


class Chart(NamedTuple):
    surface: Any
    """A `Surface`, or None if only the coordinates are needed."""
    bounded: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def around(cls, surface: Surface, draws: np.ndarray) -> Chart:
        return cls(surface, surface.flags("bounded"), *centre_and_spread(draws))

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """From the surface's coordinates to the chart's."""
        offset = positions - self.centre
        folded = np.arctan(np.exp(offset.clip(-200, 200) / 2))
        return np.where(self.bounded, folded, np.arcsinh(offset / self.spread))

    def position(self, points: np.ndarray) -> np.ndarray:
        folded = 2 * np.log(np.abs(np.tan(points)).clip(_NEAREST, 1 / _NEAREST))
        return self.centre + np.where(self.bounded, folded, self.spread * np.sinh(points))

    def fold(self, points: np.ndarray) -> np.ndarray:
        """The same parameters, with each bounded coordinate from 0 to π/2."""
        return np.where(self.bounded, np.arctan(np.abs(np.tan(points))), points)

    def likelihood(
        self, points: np.ndarray, members: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        found = self.surface.evaluate(self.position(points), members)
        return found.log_likelihood, self.slopes(points, found.likelihood_grad)

    def slopes(self, points: np.ndarray, grads: np.ndarray) -> np.ndarray:
        """Gradients in the chart's coordinates, from those in the unconstrained ones."""
        sine = np.sin(2 * points)
        folded = np.divide(4, sine, out=np.zeros_like(sine), where=np.abs(sine) > 2 * _NEAREST)
        with np.errstate(invalid="ignore", over="ignore"):
            return grads * np.where(self.bounded, folded, self.spread * np.cosh(points))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Every number of every site, a row a point."""
        return flatten(self.surface.sites(self.position(points)))

    def jacobian(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values`, and their derivatives as (point, coordinate, value)."""
        count, size = points.shape
        steps = self.small_steps(points, 1e-5)[:, :, None]
        moves = steps * np.eye(size)
        around = points[:, None] + np.concatenate([moves, -moves, 0 * moves[:, :1]], 1)
        values = self.values(around.reshape(-1, size)).reshape(count, 2 * size + 1, -1)
        with np.errstate(invalid="ignore"):
            return values[:, -1], (values[:, :size] - values[:, size:-1]) / (2 * steps)

    def small_steps(self, points: np.ndarray, share: float) -> np.ndarray:
        return share * np.where(self.bounded, np.abs(np.sin(2 * points)).clip(1e-6), 1)

    def exact_values(self, points: np.ndarray, on_boundary: np.ndarray) -> np.ndarray:
        """`values` with these coordinates at their limits, so that they read 0 or inf."""
        limits = np.where(self.fold(points) < np.pi / 4, -np.inf, np.inf)
        exact = flatten(self.surface.sites(np.where(on_boundary, limits, self.position(points))))
        exact[np.abs(exact) < 1e-300] = 0
        return np.where(np.isnan(exact), self.values(points), exact)


def flatten(sites: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([values.reshape(len(values), -1) for values in sites.values()], 1)


def centre_and_spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, centre, high = np.quantile(np.nan_to_num(draws), [0.16, 0.5, 0.84], 0, method="nearest")
    return centre, np.where(high > low, high / 2 - low / 2, 1.0)
