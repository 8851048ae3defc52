"""A Gaussian chain observed with noise: filtering, smoothing, and moves on its scales with the
chain integrated out. Everything is O(n)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxbd.inference.kernels.loops import scan
from jaxbd.processes import parallel
from jaxbd.trees.tree import Array

# In units of a field's `jump`: the scales proposed for a real shift, and how often.
SMALL, LARGE, JUMP_SHARE = 0.02, 5.0, 0.25
# Variances well above this share of the data's noise tend to stay when the global scale moves.
HELD_ABOVE = 0.5
CANDIDATES, CANDIDATE_SPACING = 8, 0.6
Pair = tuple[Array, Array]


class Chain(NamedTuple):
    """data[i] is y[i] with noise of variance noise[i].

    y[i+1] ~ Normal(persistence[i] · y[i], scale · unit[i]).
    """

    data: Array
    noise: Array
    persistence: Array
    unit: Array

    def reversed(self) -> Chain:
        # With a flat start, the same density read backwards is again such a chain.
        parts = self.data, self.noise, 1 / self.persistence, self.unit / self.persistence
        return Chain(*(part[::-1] for part in parts))


def _observe(mean: Array, variance: Array, datum: Array, noise: Array) -> tuple[Array, Array]:
    gain = variance / (variance + noise)
    return mean + gain * (datum - mean), gain * noise


def filter_chain(chain: Chain, variances: Array) -> tuple[Array, Array]:
    """Mean and variance of each y[i] given the data up to i. Increment `variances` may have a
    second axis, of alternatives."""

    def step(state: Pair, row: tuple[Array, ...]) -> tuple[Pair, Pair]:
        datum, noise, persistence, variance = row
        mean, spread = persistence * state[0], persistence**2 * state[1] + variance
        state = _observe(mean, spread, datum, noise)
        return state, state

    first = tuple(jnp.full(variances.shape[1:], a[0]) for a in (chain.data, chain.noise))
    rows = chain.data[1:], chain.noise[1:], chain.persistence, variances
    later = _filter_at_once(first, *rows) if parallel.on_accelerator() else scan(step, first, rows)
    mean, variance = (jnp.concatenate([a[None], b]) for a, b in zip(first, later, strict=True))
    return mean, variance


def _filter_at_once(first: tuple[Array, ...], *rows: Array) -> Pair:
    """A step takes the variance through a ratio of linear functions; the mean is then linear."""
    data, noise, persistence, variances = (
        row.T for row in jnp.broadcast_arrays(*(row.T for row in rows))
    )
    a, b, c, d = parallel.running_products(
        (persistence**2, variances, persistence**2 / noise, 1 + variances / noise)
    )
    variance = (a * first[1] + b) / (c * first[1] + d)
    spread = persistence**2 * jnp.concatenate([first[1][None], variance[:-1]]) + variances
    kept = persistence * noise / (spread + noise)
    terms = (data * variance / noise).at[0].add(kept[0] * first[0])
    return parallel.linear(kept, terms), variance


def draw_chain(normal: Array, chain: Chain, scales: Array) -> Array:
    """y given the data, by sampling backwards from the filter."""
    increments = (scales * chain.unit) ** 2
    mean, variance = filter_chain(chain, increments)
    ahead = chain.persistence**2 * variance[:-1] + increments
    kept = jnp.append(increments / ahead, 1)
    pull = jnp.append(chain.persistence * variance[:-1] / ahead, 0)
    return recur(pull, kept * mean + jnp.sqrt(kept * variance) * normal, reverse=True)


def recur(factor: Array, term: Array, *, reverse: bool = False) -> Array:
    """y[i] = factor[i] · y[i-1] + term[i], or from y[i+1] if `reverse`."""
    if parallel.on_accelerator():
        return parallel.linear(factor, term, reverse=reverse)

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] * previous + row[1]
        return value, value

    return scan(step, jnp.zeros_like(term[0]), (factor, term), reverse=reverse)


def move_global(
    uniform: Array, chain: Chain, local: Array, scale: Array, horseshoe: Array, jump: Array
) -> tuple[Array, Array]:
    """Redraw the global scale among a randomly placed row of candidates. Takes n + 2 uniforms.

    The data pin the scales of real shifts, and through them the global scale. So each increment
    is first marked as held, with a chance that rises with its scale; a held one keeps its size
    while the rest follow the global scale. The marks are auxiliary variables, and the weights
    include their probability.
    """
    visible = jnp.minimum(HELD_ABOVE * chain.noise[1:], jump**2)
    size = horseshoe * (local * scale * chain.unit) ** 2 / visible
    held = (uniform[3:] < size / (1 + size))[:, None]
    place = jnp.arange(CANDIDATES) - jnp.floor(uniform[0] * CANDIDATES)
    factor = jnp.exp(place * CANDIDATE_SPACING * 4 ** (uniform[1] - 0.8))
    variances = ((local * scale * chain.unit) ** 2)[:, None] * jnp.where(held, 1, factor**2)

    mean, variance = filter_chain(chain, variances)
    persistence = chain.persistence[:, None]
    spread = persistence**2 * variance[:-1] + variances + chain.noise[1:, None]
    miss = chain.data[1:, None] - persistence * mean[:-1]
    odds_against = jnp.where(
        held, factor + local[:, None] ** 2 / factor, 1 + size[:, None] * factor**2
    )
    weight = -0.5 * (_sum_of_logs(spread * odds_against**2) + _sum_rows(miss**2 / spread))
    weight -= jnp.log(scale * factor + 1 / (scale * factor))
    cumulative = jnp.cumsum(jnp.exp(weight - weight.max()))
    chosen = factor[jnp.sum(cumulative < uniform[2] * cumulative[-1])]
    return jnp.where(held[:, 0], local / chosen, local), scale * chosen


def _sum_rows(values: Array) -> Array:
    # A product with ones is vectorised on a CPU, and a sum over the first axis is not.
    return jnp.matmul(jnp.ones(len(values), values.dtype), values, precision="highest")


def _sum_of_logs(values: Array) -> Array:
    """Down the rows. Logarithms cost most of the move, so each serves several rows."""
    share = 4 if values.dtype == jnp.float64 else 1
    groups = jnp.pad(values, ((0, -len(values) % share), (0, 0)), constant_values=1)
    return _sum_rows(jnp.log(math.prod(jnp.split(groups, share))))


def _proposal_over_prior(value: Array, low: Array) -> Array:
    """The proposal mixes the half-Cauchy prior with a log-uniform range that starts at `low`."""
    inside = (value > low) & (value < low * (LARGE / SMALL))
    height = JUMP_SHARE * jnp.pi / 2 / jnp.log(LARGE / SMALL)
    return 1 - JUMP_SHARE + inside * height * (value + 1 / value)


def sweep_local(uniform: Array, chain: Chain, local: Array, scale: Array, jump: Array) -> Array:
    """Along the chain, propose a fresh value for each local scale and then swap it with the next,
    which carries a shift along. Takes uniforms of shape (4, n - 1).

    `jump` is a large increment in typical units. The same sweep on the reversed chain is this
    one's time reversal.
    """
    low = SMALL * jump / scale
    fresh = jnp.where(
        uniform[1] < JUMP_SHARE,
        low * jnp.exp(jnp.log(LARGE / SMALL) * uniform[0]),
        jnp.tan(jnp.pi / 2 * uniform[0]),
    )

    unit, backwards = (scale * chain.unit) ** 2, chain.reversed()
    behind = filter_chain(backwards, (local[::-1] * scale * backwards.unit) ** 2)
    after_mean, after_variance = (part[::-1][1:] for part in behind)
    next_persistence = jnp.roll(chain.persistence, -1)
    columns = [
        chain.data[1:],
        chain.noise[1:],
        chain.persistence,
        unit,
        after_mean,
        after_variance,
        fresh**2,
        _proposal_over_prior(fresh, low),
        uniform[2],
        # What the data beyond the next edge say of the node between the two edges.
        jnp.roll(after_mean, -1) / next_persistence,
        jnp.roll(after_variance, -1) / next_persistence**2,
        jnp.roll(unit, -1) / next_persistence**2,
        jnp.roll(local, -1) ** 2,
        jnp.roll(_proposal_over_prior(local, low), -1),
        (uniform[3] / (1 - uniform[3])).at[-1].set(jnp.inf),
    ]

    def step(state: tuple[Array, ...], row: list[Array]) -> tuple[tuple[Array, ...], Array]:
        datum, noise, persistence, unit, mean_after, variance_after = row[:6]
        fresh, fresh_weight, bar, mean_beyond, variance_beyond = row[6:11]
        next_unit, following, following_weight, swap_odds = row[11:]
        mean, variance = persistence * state[0], persistence**2 * state[1]
        square, weight = state[2], state[3]

        old, new = (variance + variance_after + unit * s for s in (square, fresh))
        gain = jnp.exp((mean_after - mean) ** 2 * (new - old) / (old * new)) * old / new
        take = gain * weight**2 > (bar * fresh_weight) ** 2
        square, weight = jnp.where(take, fresh, square), jnp.where(take, fresh_weight, weight)

        def fit(here: Array, there: Array) -> tuple[Array, Array]:
            left, right = variance + unit * here, variance_beyond + next_unit * there
            volume = left * right + noise * (left + right)
            misfit = right * (mean - datum) ** 2 + left * (datum - mean_beyond) ** 2
            return volume, (misfit + noise * (mean - mean_beyond) ** 2) / volume

        (volume, misfit), (volume_swapped, misfit_swapped) = (
            fit(square, following),
            fit(following, square),
        )
        # Barker's rule: under Metropolis's, swaps among equals would always pass, and push a
        # shift one place back instead of carrying it on.
        swap = jnp.exp(misfit - misfit_swapped) * volume / volume_swapped > swap_odds**2
        settled = jnp.where(swap, following, square)
        carried = jnp.where(swap, square, following), jnp.where(swap, weight, following_weight)
        return (*_observe(mean, variance + unit * settled, datum, noise), *carried), settled

    first = chain.data[0], chain.noise[0], local[0] ** 2, _proposal_over_prior(local[0], low)
    return jnp.sqrt(scan(step, first, columns))
