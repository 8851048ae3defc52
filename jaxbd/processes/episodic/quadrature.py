"""Compress a fixed tree, so that its density costs the same at any size.

The sum of log D over the nodes in a stretch of one epoch (a cell) is an integral against their
empirical measure. That measure's Gauss rule with m points is exact for polynomials of degree
below 2m, and for any function if the cell holds at most m distinct ages. Its error is the 2m-th
Taylor coefficient of log D somewhere in the cell times the sum over the nodes of π², where π is
the monic polynomial that vanishes at the m points. That sum is known here; the density bounds
the coefficient from the rates.
"""

import heapq

import numpy as np

from jaxbd.processes.episodic.tally import Cells, Nodes, Tally

POINTS = 4
SPARE_CELLS = 60
"""Cells beyond one an epoch, spent where nodes are dense."""
BLOCK = 1024
"""Nodes that the per-node sum takes at a time."""


def compress(tally: Tally, *, serial_tips: bool, alone: bool) -> Tally:
    """Add the quadrature rule, and pad to one of a few sizes so that trees share compiled code.

    Serial tips need cells of their own. Generous padding is nearly free for a tree `alone`, but
    would fill the memory in a large batch.
    """
    nodes, epochs = _used(tally.nodes), len(tally.lineages)
    capacity = 16 * BLOCK if alone else 64
    while capacity < len(nodes.epoch):
        capacity *= 4
    serial = tally.serial and _used(tally.serial)
    if serial:
        least = 128 if alone else 32
        serial = _padded(serial, max(least, 2 ** (len(serial.epoch) - 1).bit_length()))
    cells = _gauss_cells(nodes, epochs, (1 + serial_tips) * epochs + SPARE_CELLS)
    return tally._replace(nodes=_padded(nodes, capacity), serial=serial, cells=cells)


def _used(nodes: Nodes) -> Nodes:
    return Nodes(*(part[nodes.weight != 0] for part in nodes))


def _padded(nodes: Nodes, size: int) -> Nodes:
    return Nodes(*(np.pad(part, (0, size - len(part))) for part in nodes))


def _gauss_cells(nodes: Nodes, epochs: int, budget: int) -> Cells:
    group = 2 * nodes.epoch + (nodes.weight < 0)
    order = np.lexsort((nodes.offset, group))
    group, offsets = group[order], nodes.offset[order]
    distinct = np.flatnonzero(np.diff(group, prepend=-1) | (np.diff(offsets, prepend=0) != 0))
    copies = np.diff(distinct, append=len(group))
    group, offsets = group[distinct], offsets[distinct]

    epoch, error = np.zeros(budget, np.int32), np.zeros(epochs)
    points, weights = np.zeros((2, POINTS, budget))
    for i, (first, last) in enumerate(_split(group, offsets, copies, budget)):
        x, w, squared_norm = _gauss_rule(offsets[first:last], copies[first:last])
        epoch[i], is_tip = divmod(group[first], 2)
        points[: len(x), i], weights[: len(x), i] = x, -w if is_tip else w
        error[epoch[i]] += squared_norm
    # The root makes this a time, which stays in range in float32 whatever the unit.
    return Cells(Nodes(epoch, points, weights), error ** (1 / (2 * POINTS)))


def _split(
    group: np.ndarray, offsets: np.ndarray, copies: np.ndarray, budget: int
) -> list[tuple[int, int]]:
    """Index ranges of the cells: start from the groups, and keep halving the least accurate."""
    before = np.append(0, np.cumsum(copies))

    def cell(first: int, last: int) -> tuple[float, int, int]:
        width = offsets[last - 1] - offsets[first] if last - first > POINTS else 0.0
        return -width * (before[last] - before[first]) ** (1 / (2 * POINTS)), first, last

    edges = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    cells = sorted(map(cell, edges[:-1], edges[1:]))
    while cells and len(cells) < budget and cells[0][0] < 0:
        _, first, last = heapq.heappop(cells)
        half = (offsets[first] + offsets[last - 1]) / 2
        middle = first + int(np.searchsorted(offsets[first:last], half))
        heapq.heappush(cells, cell(first, middle))
        heapq.heappush(cells, cell(middle, last))
    return sorted((first, last) for _, first, last in cells)


def _gauss_rule(ages: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Points, weights and the sum of π², by the Stieltjes recurrence and Golub-Welsch."""
    if len(ages) <= POINTS:
        return ages, copies, 0.0
    width = ages[-1] - ages[0]
    x = (ages - ages[0]) / width
    jacobi = np.zeros((POINTS + 1, POINTS + 1))
    previous, current, norm, ratio = np.zeros_like(x), np.ones_like(x), float(copies.sum()), 0.0
    for k in range(POINTS):
        jacobi[k, k] = np.sum(copies * x * current**2) / norm
        previous, current = current, (x - jacobi[k, k]) * current - ratio * previous
        following = float(np.sum(copies * current**2))
        ratio, norm = following / norm, following
        jacobi[k + 1, k] = np.sqrt(ratio)
        if norm == 0:
            break
    values, vectors = np.linalg.eigh(jacobi[:POINTS, :POINTS])
    points = ages[0] + width * values.clip(0, 1)
    return points, copies.sum() * vectors[0] ** 2, norm * width ** (2 * POINTS)
