"""The density of branching times under diversity dependence (Etienne et al. 2012).

Q_j is the weight of the tree so far with j hidden species beside its k lineages. With N = k + j,

    dQ_j/dt = λ_{N-1} (j + 2k - 1) Q_{j-1} + μ_{N+1} (j + 1) Q_{j+1} - (λ_N + μ_N) N Q_j

between branchings, and a branching multiplies Q_j by λ_N.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

from jaxbd.processes.diversity import banded
from jaxbd.processes.diversity.rates import Rates, are_rates, generator, tabulate, within_reach
from jaxbd.processes.diversity.survival import log_survival, stays_within
from jaxbd.processes.fallback import all_in_batch
from jaxbd.processes.parallel import on_accelerator
from jaxbd.trees.tree import Array

WORK_PER_STATE = 400
"""Limits the rates times the age, so that an absurd proposal cannot stall a fit."""
NEGLIGIBLE = 1e-8
"""The error at which a quarter of the truncation is taken for the whole."""


class Clade(NamedTuple):
    """A process and the tree that it is to explain."""

    rates: Rates
    age: Array
    rho: Array
    missing: Array
    branchings: Array
    """Ages, oldest first and then zeros, of which there is at least one. No crown root."""
    tips: Array


class Design(NamedTuple):
    lineages: int
    conditioned: bool
    may_be_empty: bool
    truncation: int
    """The most values of j that are kept."""


class Score(NamedTuple):
    value: Array
    """It stands only if the error is small and the strain at most 1."""
    error: Array
    """An estimate of the share of the density that the truncation and the series leave out."""
    strain: Array
    """The work over its limit; NaN if a rate is negative or not finite."""


@partial(jax.jit, static_argnames="design")
def score(clade: Clade, design: Design) -> Score:
    """Derivatives are taken forwards, one for each number that moves. There are few of those, and
    it needs no memory of the steps, whose number depends on the rates."""
    leaves, structure = jax.tree.flatten(clade)

    def solve(leaves: tuple[Array, ...], moving: list[int]) -> tuple[Score, list[Array]]:
        one = partial(_solve, design=design, moving=moving)
        # A vectorised loop runs as long as its slowest member, which only an accelerator repays.
        each = one if on_accelerator() else sequential_vmap(one)
        return each(structure.unflatten(leaves))

    @jax.custom_jvp
    def evaluate(*leaves: Array) -> Score:
        return solve(leaves, [])[0]

    def differentiate(leaves: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Score, Score]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        found, slopes = solve(leaves, moving)
        zero = jnp.zeros_like(found.value)
        parts = (jnp.sum(slope * tangents[i]) for i, slope in zip(moving, slopes, strict=True))
        return found, Score(sum(parts, zero).astype(zero.dtype), zero, zero)

    evaluate.defjvp(differentiate, symbolic_zeros=True)
    return evaluate(*leaves)


def _solve(clade: Clade, design: Design, moving: list[int]) -> tuple[Score, list[Array]]:
    """The score, and its derivatives with respect to these leaves of the clade.

    Most clades need far less than the truncation, so a quarter of it is tried first.
    """
    leaves, structure = jax.tree.flatten(clade)
    flat, unravel = ravel_pytree([leaves[i] for i in moving])
    flat, quarter = flat.astype(clade.age.dtype), design.truncation // 4
    options: dict[str, Any] = {
        "lineages": design.lineages,
        "most_work": float(WORK_PER_STATE * design.truncation),
    }

    def moved(flat: Array) -> Clade:
        changed = dict(zip(moving, unravel(flat), strict=True))
        return structure.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    def with_slopes(function: Callable[[Array], Any], point: Array) -> tuple[Array, Any]:
        return jax.jacfwd(lambda point: ((found := function(point))[0], found), has_aux=True)(point)

    def joint(size: int, per_state: bool) -> tuple[Array, Any]:
        def at(point: Array) -> tuple[Array, ...]:
            return _log_joint(moved(point[1:]), point[0], size, per_state, **options)

        return with_slopes(at, jnp.pad(flat, (1, 0)))

    def survival(exact: int, tail: bool) -> tuple[Array, Any]:
        def at(point: Array) -> tuple[Array, Array]:
            rates, age, rho, *_ = moved(point)
            return log_survival(rates, age, rho, exact=exact, tail=tail, **options)

        return with_slopes(at, flat)

    is_wide = jnp.finfo(flat.dtype).bits < 64 or quarter + 2 * len(clade.branchings) > 400
    first = slopes, (value, _, tried) = joint(quarter, is_wide)
    enough = ~tried | ((value > -jnp.inf) & (slopes[0] < NEGLIGIBLE))

    def second() -> Any:
        whole = joint(design.truncation, True)
        return jax.tree.map(lambda a, b: jnp.where(enough, a, b), first, whole)

    slopes, (value, work, _) = lax.cond(all_in_batch(enough), lambda: first, second)
    error, slopes = slopes[0], slopes[1:]
    if design.conditioned or design.may_be_empty:
        empty = clade.tips == 0
        small = stays_within(clade.rates, design.lineages, quarter, flat.dtype)
        routes = partial(survival, quarter, False), partial(survival, 2 * quarter, True)
        less, (lower, more) = lax.cond(all_in_batch(small | ~(tried | empty)), *routes)
        if design.conditioned:
            value, slopes = value - lower, slopes - less
            work = jnp.where(tried, jnp.maximum(work, more), work)
        else:
            value = jnp.where(empty, jnp.log(-jnp.expm1(lower)), value)
            slopes = jnp.where(empty, -less / jnp.expm1(-lower), slopes)
            error, work = jnp.where(empty, 0, error), jnp.where(empty, more, work)
    finite = jnp.isfinite(value) & (work <= options["most_work"])
    found = jnp.where(finite, value, -jnp.inf), jnp.where(finite, error, 0)
    return Score(*found, work / options["most_work"]), unravel(jnp.where(finite, slopes, 0))


def _log_joint(
    clade: Clade, probe: Array, size: int, per_state: bool, *, lineages: int, most_work: float
) -> tuple[Array, Array, Array]:
    """The log density without a condition, the work, and whether it was worth computing.

    `probe` is zero, and the derivative with respect to it estimates the error: it keeps what
    flows out through the top state, and counts the last term of each series again.
    """
    dtype = clade.age.dtype
    hidden = jnp.arange(size, dtype=dtype)
    species = jnp.arange(lineages, lineages + len(clade.branchings) + size, dtype=dtype)
    birth, death = tabulate(clade.rates, species)
    reached = within_reach(birth, death, species >= clade.tips + clade.missing)
    valid = jnp.all(are_rates(birth, death) | ~reached)
    birth, death = (jnp.where(reached & valid, rate, 0) for rate in (birth, death))
    top = lineages + reached.sum() - 1
    work = jnp.where(
        valid, lax.stop_gradient((species * (birth + death)).max() * clade.age), jnp.nan
    )
    can_grow = jnp.all((birth > 0) | (species >= clade.tips + clade.missing))
    tried = (work <= most_work) & can_grow & (clade.tips >= lineages)
    intervals = jnp.where(tried, clade.tips - lineages + 1, 0).astype(jnp.int32)
    # Species that survive unseen add births to those that the rates alone lead one to expect.
    unseen = lax.stop_gradient((clade.rho < 1) | (clade.missing > 0))
    forced = lax.stop_gradient(2 * clade.missing / clade.age)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        interval, age, x, scale = state
        k = (lineages + interval).astype(dtype)
        up, down = (lax.dynamic_slice(rate, [interval], [size]) for rate in (birth, death))
        rises, falls, leaves = generator(up, down, k)
        last = jnp.minimum(top - k, size - 1)
        ratio = jnp.exp(jnp.diff(scale)) if per_state else 1
        bands = [
            jnp.pad(rises[:-1] / ratio, (1, 0)) * (hidden <= last),
            jnp.where(hidden == last, probe * rises, 0) - leaves,
            jnp.pad(falls[1:] * ratio, (0, 1)),
        ]
        pace = lax.stop_gradient(leaves.max())
        busiest = lax.stop_gradient((leaves + unseen * k * up).max()) + forced
        end, longest = clade.branchings[interval], banded.longest_step(dtype) / busiest
        arrives = age - end <= longest
        length = jnp.where(arrives, age - end, longest)
        x = banded.advance(bands, x, length, pace, banded.count_terms(busiest * length), probe)
        x = jnp.where(arrives & (interval + 1 < intervals), x * up, x)
        return interval + arrives, jnp.where(arrives, end, age - length), *_rescale(x, scale)

    start = (
        jnp.int32(0),
        clade.age,
        (hidden == 0).astype(dtype),
        jnp.zeros(size if per_state else (), dtype),
    )
    _, _, x, scale = lax.while_loop(lambda state: state[0] < intervals, step, start)

    logs = scale + log_chance_unseen(hidden, clade.tips, clade.rho, clade.missing)
    largest = lax.stop_gradient((logs + jnp.log(x)).max())
    weights = jnp.exp(jnp.minimum(logs - largest, jnp.log(jnp.finfo(dtype).max) - 1))
    return jnp.where(tried, largest + jnp.log(x @ weights), -jnp.inf), work, tried


def _rescale(x: Array, scale: Array) -> tuple[Array, Array]:
    """Q = x · exp(scale). In a large tree Q spans more than any float, and the entries that matter
    in the end lie far below its peak, on the side of few hidden species. Each of those gets a scale
    of its own, unless the scale is one number."""
    if not scale.ndim:
        peak = lax.stop_gradient(x.max().clip(jnp.finfo(x.dtype).tiny))
        return x / peak, scale + jnp.log(peak)
    logs = scale + jnp.log(lax.stop_gradient(x))
    peak = logs.max()
    own = (jnp.arange(len(x)) < logs.argmax()) & (logs > -jnp.inf)
    new = jnp.where(own, logs, jnp.where(peak > -jnp.inf, peak, 0))
    return x * jnp.exp(scale - new), new


def log_chance_unseen(hidden: Array, tips: Array, rho: Array, missing: Array) -> Array:
    """That exactly the tree's tips are the ones sampled, among them and the hidden species."""
    incomplete = rho < 1
    rho = jnp.where(incomplete, rho, 0.5)
    ways = gammaln(tips + missing + 1) - gammaln(tips + 1) - gammaln(missing + 1)
    counted = jnp.where(hidden == missing, -ways, -jnp.inf)
    return jnp.where(incomplete, tips * jnp.log(rho) + hidden * jnp.log1p(-rho), counted)
