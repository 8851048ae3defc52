"""The flow that every branch shares (Louca and Pennell 2020), as a Taylor series on each piece.

With u the chance of leaving a sample, M the mean matrix and B the births, going back in time

    u' = sampling + M u - B(u, u)        G' = M G - 2 B(u, G)

and G carries partial likelihoods. It starts afresh from the identity on each piece, and pieces are
as long as their series allow, so G is never hard to invert.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxbd.processes.multitype.matrices import computed_once, product, rows
from jaxbd.processes.multitype.rates import Rates
from jaxbd.trees.tree import Array

_LONGEST_STEP = 3.0
"""In units of a piece's fastest time scale."""


class Flow(NamedTuple):
    edges: Array
    """Pieces that were not needed have no length."""
    unit: Array
    """The time in which each piece's series are written."""
    series: Array
    """By piece and power, the matrix whose first column is u and whose others are G."""
    whole: Array
    """G across each piece."""
    complete: Array
    """False if the pieces ran out before the horizon. The flow then stands still beyond them."""

    def propagator(self, ages: Array) -> tuple[Array, Array]:
        """The piece of each age, and G from that piece's young edge."""
        piece, steps = self._locate(ages)
        return piece, _polynomials(self.series[..., 1:], piece, steps)

    def sampled(self, ages: Array) -> Array:
        return _polynomials(self.series[..., :1], *self._locate(ages))[..., 0]

    def _locate(self, ages: Array) -> tuple[Array, Array]:
        piece = jnp.searchsorted(*lax.stop_gradient((self.edges[1:-1], ages)))
        steps = (ages - rows(self.edges, piece)) / rows(self.unit, piece)
        return piece, jnp.where(ages > self.edges[-1], 0, steps)


@jax.custom_jvp
def _polynomials(series: Array, piece: Array, x: Array) -> Array:
    """Horner's rule, which need not copy out each age's coefficients."""
    result, x = rows(series[:, -1], piece), computed_once(x)
    for power in range(series.shape[1] - 2, -1, -1):
        result = result * x[..., None, None] + rows(series[:, power], piece)
    return computed_once(result)


@partial(_polynomials.defjvp, symbolic_zeros=True)
def _polynomials_moved(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (series, piece, x), (d_series, _, d_x) = primals, tangents
    value, terms, changes = _polynomials(*primals), series.shape[1], []
    if not isinstance(d_series, SymbolicZero):
        moved = (rows(d_series, piece) * computed_once(_powers(x, terms))[..., None, None]).sum(-3)
        # As in `computed_once`, but for the cotangent.
        changes.append(moved / (1 + 0 * value))
    if not isinstance(d_x, SymbolicZero):
        slope = series[:, 1:] * np.arange(1, terms, dtype=series.dtype)[:, None, None]
        changes.append(_polynomials(slope, piece, x) * d_x[..., None, None])
    return value, sum(changes) if changes else jnp.zeros_like(value)


def _powers(x: Array, count: int) -> Array:
    """From x⁰ up, by binary digits: `pow` is slow, and its derivative at zero is not finite."""
    exponent, square, result = np.arange(count), x[..., None], 1
    for digit in range((count - 1).bit_length()):
        result, square = result * jnp.where((exponent >> digit) & 1 == 1, square, 1), square**2
    return result


def solve(rates: Rates, breaks: Array, rho: Array, horizon: Array, pieces: int) -> Flow:
    """The flow from the present to `horizon`, in at most this many pieces."""
    dtype, phases = rho.dtype, len(rho)
    order, tolerance = (14, 1e-9) if dtype == jnp.float64 else (9, 1e-6)
    identity, ends = jnp.eye(phases, dtype=dtype), jnp.append(breaks, jnp.inf)
    horizon = lax.stop_gradient(horizon)

    def advance(age: Array, sampled: Array, epoch: Array) -> tuple[tuple, tuple]:
        own = rates.of(epoch if len(breaks) else 0)
        unit = lax.stop_gradient(1 / (_pace(own, sampled) + 1 / horizon))
        series = _series(own, jnp.hstack([sampled[:, None], identity]), unit, order)
        end = lax.stop_gradient(age + unit * _step(series, tolerance))
        at_break = end >= ends[epoch]
        end = jnp.where(at_break, ends[epoch], end)
        both = (series * _powers((end - age) / unit, order + 1)[:, None, None]).sum(0)
        return (end, both[:, 0], epoch + at_break), (end, unit, series, both[:, 1:])

    def rest(age: Array, sampled: Array, epoch: Array) -> tuple[tuple, tuple]:
        series = jnp.zeros((order + 1, phases, phases + 1), dtype)
        return (age, sampled, epoch), (age, jnp.ones_like(age), series, identity)

    def next_piece(state: tuple, _: None) -> tuple[tuple, tuple]:
        return lax.cond(state[0] < horizon, advance, rest, *state)

    present = jnp.zeros((), dtype), rho, jnp.int32(0)
    (reached, *_), (edges, *parts) = lax.scan(next_piece, present, length=pieces)
    return Flow._make([jnp.pad(edges, (1, 0)), *parts, ~(reached < horizon)])


def _pace(rates: Rates, sampled: Array) -> Array:
    """A rate by which the series' coefficients grow no faster than geometrically."""
    coupling = rates.coupling(sampled)
    pace = (jnp.abs(rates.mean_matrix() - 2 * coupling) + coupling).sum(1).max()
    if rates.sampling is None:
        return pace
    return pace + jnp.sqrt(rates.sampling.max() * rates.birth.max())


def _series(rates: Rates, first: Array, unit: Array, order: int) -> Array:
    is_chance = np.arange(first.shape[1]) == 0
    matrix, powers = rates.mean_matrix(), jnp.arange(order)

    def next_term(known: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], Array]:
        rising, falling = known
        rising = jnp.where((powers == power)[:, None], falling[0, :, 0], rising)
        if rates.children_differ:
            pairs = (rising[:, :, None, None] * falling[:, None]).sum(0)
            births = (rates.birth[..., None] * pairs).sum((1, 2))
        else:
            births = rates.birth[:, None] * (rising[..., None] * falling).sum(0)
        slope = (matrix[..., None] * falling[0]).sum(1) - jnp.where(is_chance, births, 2 * births)
        if rates.sampling is not None:
            slope += jnp.where(is_chance & (power == 0), rates.sampling[:, None], 0)
        term = slope * (unit / (power + 1).astype(unit.dtype))
        return (rising, jnp.concatenate([term[None], falling[:-1]])), term

    falling = jnp.pad(first[None], [(0, order - 1), (0, 0), (0, 0)])
    _, terms = lax.scan(next_term, (jnp.zeros_like(falling[..., 0]), falling), powers)
    return jnp.concatenate([first[None], terms])


def _step(series: Array, tolerance: float) -> Array:
    """The step at which the last two terms reach the tolerance (Jorba and Zou 2005).

    The error in u is relative, since a density is divided by it and it can be tiny.
    """
    size = jnp.abs(series[:3, :, 0]).sum(0)
    size += 1e-3 * size.max() + jnp.finfo(series.dtype).tiny
    last = jnp.abs(series[-2:])
    errors = jnp.maximum((last[..., 0] / size).max(1), last[..., 1:].max((1, 2)))
    orders = np.array([len(series) - 2, len(series) - 1], series.dtype)
    allowed = np.array([10 * tolerance, tolerance], series.dtype)
    return jnp.minimum(((allowed / errors) ** (1 / orders)).min(), _LONGEST_STEP)


class Spans(NamedTuple):
    """Products of runs of whole pieces, of which any run is two (a disjoint sparse table).

    At level l the pieces are cut into blocks of 2^l. Entry [l, 0, i] is the product from the start
    of piece i's block up to that piece, and [l, 1, i] from that piece to the end of its block.
    """

    products: Array
    log_scales: Array

    @classmethod
    def of(cls, whole: Array) -> Spans:
        index = jnp.arange(len(whole))

        def double(table: Spans, level: Array) -> tuple[Spans, Spans]:
            (before, after), scales = table
            other = ((index >> level) ^ 1) << level
            in_older_half = (index >> level) & 1 == 1
            grows = jnp.stack([in_older_half, ~in_older_half])
            sibling = rows(after, other)
            longer = jnp.stack([product(before, sibling), product(sibling, after)])
            size = lax.stop_gradient(longer.max((-1, -2)))
            products = jnp.where(grows[..., None, None], longer / size[..., None, None], table[0])
            scales += jnp.where(grows, scales[1, other] + jnp.log(size), 0)
            return cls(products, scales), table

        identity = jnp.broadcast_to(jnp.eye(whole.shape[-1], dtype=whole.dtype), whole.shape)
        first = cls(jnp.stack([identity, whole]), jnp.zeros((2, len(whole)), whole.dtype))
        return lax.scan(double, first, jnp.arange(len(whole).bit_length() - 1))[1]

    def between(self, young: Array, old: Array) -> tuple[Array, Array, Array]:
        """G from the young edge of one piece to that of another: two factors and a log scale."""
        count = self.log_scales.shape[-1]
        level = 31 - lax.clz((young ^ old).astype(jnp.int32))
        # Entry 0 is the identity.
        late = jnp.where(young < old, 2 * level * count + old, 0)
        early = jnp.where(young < old, (2 * level + 1) * count + young, 0)
        products = self.products.reshape(-1, *self.products.shape[-2:])
        scales = self.log_scales.ravel()
        return rows(products, late), rows(products, early), rows(scales, late) + rows(scales, early)
