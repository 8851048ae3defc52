"""Standard errors from the curvature at a maximum, and intervals from the profile likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxbd.inference.chart import Chart, centre_and_spread
from jaxbd.inference.climb import Climber

FLAT = 1e-6
"""An eigenvalue of the information's correlation matrix below this counts as zero."""
STIFFNESS = 16.0
MOST_ROUNDS = 40


def information(chart: Chart, point: np.ndarray) -> np.ndarray:
    """The negative Hessian, by differences of the gradient."""
    steps = chart.small_steps(point, 1e-4)
    _, grads = chart.likelihood(point + np.vstack([np.diag(steps), -np.diag(steps), 0 * steps]))
    ahead, behind = np.split((grads[-1] - grads[:-1]) / np.append(steps, -steps)[:, None], 2)
    # A step across a kink or a wall measures the jump there, so the other side's is used alone.
    a, b = (np.nan_to_num(np.abs(np.diag(side)), nan=np.inf)[:, None] for side in (ahead, behind))
    rows = np.where(a > 2 * b, behind, np.where(b > 2 * a, ahead, (ahead + behind) / 2))
    return np.nan_to_num(rows + rows.T) / 2


def standard_errors(matrix: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The delta method. What changes along a direction without information has error inf."""
    size = np.sqrt(np.abs(np.diag(matrix))).clip(1e-4)
    curvatures, directions = np.linalg.eigh(matrix / np.outer(size, size))
    loadings, known = (directions.T @ (jacobian / size[:, None])) ** 2, curvatures > FLAT
    variances = (loadings[known] / curvatures[known, None]).sum(0)
    return np.where(loadings[~known].sum(0) > 1e-4 * loadings.sum(0), np.inf, np.sqrt(variances))


class Profile(NamedTuple):
    ends: np.ndarray
    """(quantity, lower or upper); NaN where the search failed."""
    points: np.ndarray
    """Where each end was found."""
    log_likelihood: np.ndarray


def profile(
    chart: Chart,
    climb: Climber,
    summit: np.ndarray,
    height: float,
    *,
    quantities: np.ndarray,
    typical: np.ndarray,
    level: float,
) -> Profile:
    """Where the profile likelihood of each of these columns of `chart.values` has fallen enough.

    A spring ties the quantity to an anchor. Wherever the spring and the likelihood balance, the
    other parameters are at their best, so that point is exactly on the profile. The anchor is
    moved until the point is at the right height. This serves derived quantities and supports that
    depend on other parameters, and never leaves the region where the likelihood is positive.
    """
    column, side = np.repeat(quantities, 2), np.tile([-1.0, 1.0], len(quantities))
    centre, spread = (part[column] for part in centre_and_spread(typical))
    everyone, goal = np.arange(len(column)), ndtri((1 + level) / 2)

    def gauge(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantity as an angle, which puts infinity within reach, and its gradient."""
        values, slopes = chart.jacobian(points)
        each = np.arange(len(rows))
        scaled = (values[each, column[rows]] - centre[rows]) / spread[rows]
        factor = side[rows] / spread[rows] / (1 + scaled**2)
        return side[rows] * np.arctan(scaled), slopes[each, :, column[rows]] * factor[:, None]

    origin, slopes = gauge(np.tile(summit, (len(column), 1)), everyone)
    matrix = information(chart, summit)
    widths = np.abs(np.diag(matrix)).clip(25) ** -0.5
    nearby = chart.values(summit + np.diag(widths))[:, column]
    curved = np.abs(side * np.arctan((nearby - centre) / spread) - origin).max(0)
    unit = np.fmax(standard_errors(matrix, slopes.T), curved).clip(1e-9, 0.3)

    def balance(rows: np.ndarray, anchors: np.ndarray, starts: np.ndarray) -> np.ndarray:
        def objective(points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = rows[which]
            (values, grads), (angle, slope) = chart.likelihood(points), gauge(points, own)
            stretch = (angle - origin[own]) / unit[own] - anchors[which]
            pull = (STIFFNESS * stretch / unit[own])[:, None] * slope
            return values - STIFFNESS * stretch**2 / 2, grads - pull

        # A climb cannot leave a kink on which it starts, nor a boundary, where the gradient is 0.
        margin = np.where(chart.bounded, 0.2 * widths, -np.inf)
        nudged = starts + 0.02 * widths * np.cos(2.0 * np.arange(len(widths)))
        inside = chart.fold(nudged).clip(margin, np.pi / 2 - margin)
        usable = np.isfinite(chart.likelihood(inside)[0])[:, None]
        return climb(objective, np.where(usable, inside, starts), 1e-6).position

    # Each row is an anchor, the root of twice the fall in log likelihood, and the distance gone.
    inner, outer = np.zeros((len(column), 3)), np.full((len(column), 3), np.inf)
    points, heights = np.tile(summit, (len(column), 1)), np.full(len(column), height)
    starts, anchors = points.copy(), np.full(len(column), goal * (1 + 1 / STIFFNESS))
    ends, rows = np.full(len(column), np.nan), everyone
    for turn in range(MOST_ROUNDS):
        points[rows] = balance(rows, anchors[rows], starts[rows])
        heights[rows] = chart.likelihood(points[rows])[0]
        gone = (gauge(points[rows], rows)[0] - origin[rows]) / unit[rows]
        fallen = np.sqrt(2 * (height - heights[rows]).clip(0))
        for row, root, distance in zip(rows, fallen, gone, strict=True):
            lag, last = anchors[row] - distance, inner[row].copy()
            (inner if root < goal else outer)[row] = anchors[row], root, distance
            starts[row] = points[row] if root < goal else starts[row]
            low, high = inner[row], outer[row]
            if abs(root - goal) < 2e-3 or high[0] - low[0] < 1e-4:
                if abs(root - goal) < 2e-3 and lag > 1e-3:  # The spring's pull is the slope.
                    distance += (goal - root) * root / (STIFFNESS * lag)
                angle = min(origin[row] + distance * unit[row], np.pi / 2)
                ends[row] = centre[row] + spread[row] * np.tan(side[row] * angle)
            elif high[0] < np.inf:
                share = 0.5 if turn % 4 == 3 else (goal - low[1]) / (high[1] - low[1])
                anchors[row] = low[0] + share * (high[0] - low[0])
            elif lag > 3 and distance - last[2] < 1e-3:
                at_limit = chart.bounded & (np.abs(np.sin(2 * points[row])) < 1e-3)
                value = chart.exact_values(points[row][None], at_limit)[0, column[row]]
                # Along a level ridge the climb gives out somewhere far beyond the prior.
                short_of_infinity = np.pi / 2 - origin[row] - distance * unit[row]
                endless = short_of_infinity < (1e-4 if at_limit.any() else 1e-2)
                ends[row] = side[row] * np.inf if endless else value
            else:
                step = anchors[row] - last[0]
                anchors[row] += min(step * (goal - root) / max(root - last[1], 1e-9), 3 * step + 2)
        rows = np.flatnonzero(np.isnan(ends))
        if not len(rows):
            break
    return Profile(ends.reshape(-1, 2), points, heights)
