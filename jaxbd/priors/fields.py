"""Markov random field priors on a rate through time (Magee et al. 2020)."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from numpy.typing import ArrayLike

from jaxbd.distributions.arguments import as_array
from jaxbd.errors import InputError
from jaxbd.priors.grids import check_epochs
from jaxbd.priors.scale import TENFOLD, solve_zeta
from jaxbd.priors.tags import Walk, tag
from jaxbd.processes import parallel
from jaxbd.trees.tree import Array, is_traced


def hsmrf(
    name: str,
    n: int,
    *,
    start: dist.Distribution | None = None,
    expected_shifts: float | None = None,
    zeta: float | None = None,
    order: int = 1,
    reversion: float = 0.0,
    widths: ArrayLike | None = None,
    mean: ArrayLike | None = None,
) -> jax.Array:
    """A horseshoe Markov random field: n rates that mostly stay level and sometimes jump.

    Call it inside a NumPyro model. Log rates differ by Normal(0, σᵢ·γ·ζ) from one epoch to the
    next older one, with σᵢ and γ half-Cauchy(0, 1). The rates are recorded as the site `name`;
    the latent sites are `name` followed by `_start`, `_global_scale` (γ), `_local_scales` (σ) and
    `_steps` (standard normal).

    Args:
        name: The name of the rates in the result.
        n: The number of epochs.
        start: The prior of the youngest epoch's rate. The default, log-normal with 95% between
            0.1 and 10, suits a multiplier; a rate needs a prior in the tree's unit of time.
        expected_shifts: The prior mean number of twofold changes between neighbouring epochs,
            which sets ζ. The default is ln 2.
        zeta: ζ itself, in place of `expected_shifts`.
        order: 2 puts the field on the log rate's slope, which makes it piecewise linear. The
            youngest slope is the site `name_slope`.
        reversion: The rate at which the log rate is drawn back to a long-run level (an
            Ornstein-Uhlenbeck field), per epoch or per unit of `widths`. The level is the site
            `name_mean`, with the prior `start`.
        widths: The n epochs' lengths, if unequal. Variances then grow with the time between the
            epochs' midpoints.
        mean: n positive values for the rates to follow, such as a function of a covariate and of
            other sites. The rates are these times the field, which is the site `name_residual`.

    Returns:
        The n rates, youngest first, along the last axis.
    """
    walk = make_walk("hsmrf", name, n, expected_shifts, zeta, order, reversion, widths)
    return _sample_field(name, walk, start, mean)


def gmrf(
    name: str,
    n: int,
    *,
    start: dist.Distribution | None = None,
    expected_shifts: float | None = None,
    zeta: float | None = None,
    order: int = 1,
    reversion: float = 0.0,
    widths: ArrayLike | None = None,
    mean: ArrayLike | None = None,
) -> jax.Array:
    """A Gaussian Markov random field: n rates that drift. It is `hsmrf` with every σᵢ = 1."""
    walk = make_walk("gmrf", name, n, expected_shifts, zeta, order, reversion, widths)
    return _sample_field(name, walk, start, mean)


def make_walk(
    prior: str,
    name: str,
    n: int,
    expected_shifts: float | None,
    zeta: float | None,
    order: int,
    reversion: float,
    widths: ArrayLike | None,
) -> Walk:
    where = f"{prior}({name!r})"
    if is_traced(expected_shifts, zeta, reversion, widths):
        raise InputError(
            f"{where}: expected_shifts, zeta, reversion and widths must be fixed. Pass Python "
            "numbers or NumPy arrays; the field's global scale is estimated already."
        )
    if order not in (1, 2):
        raise InputError(f"{where}: order must be 1 or 2, not {order!r}.")
    if not isinstance(n, int | np.integer) or n <= order:
        raise InputError(
            f"{where}: n must be a whole number of epochs above {order}, not {n!r}. "
            "For a constant rate use numpyro.sample."
        )
    check_epochs(where, int(n))
    if zeta is not None and (expected_shifts is not None or not 0 < zeta < math.inf):
        raise InputError(f"{where}: give either expected_shifts or a positive zeta.")
    if not 0 <= reversion < math.inf or (reversion and order == 2):
        raise InputError(f"{where}: reversion must be zero or more, and needs order=1.")
    lengths = np.ones(n) if widths is None else np.asarray(widths, float)
    if lengths.shape != (n,) or not np.all((lengths > 0) & np.isfinite(lengths)):
        raise InputError(f"{where}: widths must be {n} positive lengths, one for each epoch.")

    gaps = _gaps(lengths) if order == 1 else lengths[1:-1]
    pull = reversion * gaps
    if pull.max() > 10:
        raise InputError(
            f"{where}: reversion={reversion:g} leaves neighbouring epochs independent. Lower it "
            f"below {10 / gaps.max():g}, or sample independent rates."
        )
    variance = gaps / gaps.mean() * (-np.expm1(-2 * pull) / (2 * pull) if reversion else 1)
    # This factor gives both orders the same variance of the change from end to end.
    jump = 1.0 if order == 1 else math.sqrt(3) / (n - 1)
    if zeta is None:
        shifts = math.log(2) if expected_shifts is None else float(expected_shifts)
        zeta = jump * solve_zeta(shifts, tuple(np.sqrt(variance)), horseshoe=prior == "hsmrf")
    attributes: dict[str, Any] = {
        "prior": prior,
        "zeta": float(zeta),
        "order": order,
        "reversion": float(reversion),
    }
    if widths is not None:
        attributes["widths"] = lengths
    unit = float(zeta) * np.sqrt(variance)
    return Walk(unit, np.exp(-pull), jump, attributes.get("widths"), attributes)


def _gaps(widths: np.ndarray) -> np.ndarray:
    return (widths[1:] + widths[:-1]) / 2


def _sample_field(
    name: str, walk: Walk, start: dist.Distribution | None, mean: ArrayLike | None
) -> jax.Array:
    if mean is not None:
        # A site of its own keeps the field's prior, and so its Bayes factors, off the product.
        residual, mean = (
            _sample_field(f"{name}_residual", walk, start, None),
            as_array("mean", mean),
        )
        if mean.shape[-1:] != residual.shape[-1:] or not (is_traced(mean) or np.all(mean > 0)):
            raise InputError(
                f"The mean of field {name!r} must be {residual.shape[-1]} positive rates or "
                "multipliers, one for each epoch, and not their logarithms."
            )
        return numpyro.deterministic(name, mean * residual)
    if start is None:
        start = dist.LogNormal(0.0, TENFOLD)
    _check_start(name, start)
    if walk.attributes["order"] == 1:
        reverts = walk.attributes["reversion"] > 0
        level = jnp.log(numpyro.sample(f"{name}_mean", start)) if reverts else 0.0
        first = numpyro.sample(
            f"{name}_start", start, infer=tag(walk, "first", "_start", offset=level)
        )
        log_rates = jnp.expand_dims(level, -1) + _sample_walk(name, walk, jnp.log(first) - level)
    else:
        first = numpyro.sample(f"{name}_start", start)
        gaps = _gaps(np.ones(len(walk.unit) + 2) if walk.widths is None else walk.widths)
        trend = dist.Normal(0.0, math.log(2) / len(gaps)).expand(start.batch_shape)
        slope = numpyro.sample(f"{name}_slope", trend, infer=tag(walk, "first", "_slope"))
        log_rates = _running_sum(
            jnp.log(first), _sample_walk(name, walk, slope) * gaps / gaps.mean(), np.ones_like(gaps)
        )
    return numpyro.deterministic(name, jnp.exp(log_rates))


def _check_start(name: str, start: Any) -> None:
    if not isinstance(start, dist.Distribution) or start.event_shape:
        raise InputError(
            f"The start of field {name!r} must be a NumPyro distribution of one rate, "
            "such as dist.LogNormal(-2.0, 1.2)."
        )
    lowest = getattr(start.support, "lower_bound", -1.0)
    if start.support.is_discrete or (not is_traced(lowest) and np.any(np.asarray(lowest) < 0)):
        raise InputError(
            f"The start of field {name!r} is the prior of a rate, not of its logarithm, so it must "
            "be continuous and positive. For Normal(m, s) on the log scale use LogNormal(m, s)."
        )


def _sample_walk(name: str, walk: Walk, first: Array) -> Array:
    def sample(role: str, prior: dist.Distribution, *event: int) -> Array:
        prior = prior.expand((*jnp.shape(first), *event)).to_event(len(event))
        return numpyro.sample(f"{name}_{role}", prior, infer=tag(walk, role))

    scale = jnp.expand_dims(sample("global_scale", dist.HalfCauchy(1.0)), -1) * walk.unit
    if walk.attributes["prior"] == "hsmrf":
        scale = scale * sample("local_scales", dist.HalfCauchy(1.0), len(walk.unit))
    increments = scale * sample("steps", dist.Normal(0.0, 1.0), len(walk.unit))
    return _running_sum(first, increments, walk.persistence)


@jax.jit
def _running_sum(first: Array, increments: Array, persistence: Array) -> Array:
    """On a CPU a scan is faster than `cumsum`, even where nothing decays."""

    def step(value: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * value + row[1], value

    dtype = jnp.result_type(first, increments)
    first = jnp.broadcast_to(first, increments.shape[:-1]).astype(dtype)
    if parallel.on_accelerator():
        terms = jnp.concatenate([first[..., None], increments], -1)
        factors = jnp.pad(persistence.astype(dtype), (1, 0))
        return jnp.moveaxis(parallel.linear(factors, jnp.moveaxis(terms, -1, 0)), 0, -1)
    last, earlier = lax.scan(
        step, first, (persistence.astype(dtype), jnp.moveaxis(increments, -1, 0))
    )
    return jnp.moveaxis(jnp.concatenate([earlier, last[None]]), 0, -1)
