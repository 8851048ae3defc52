"""The process of extant tips without bursts, which needs only two integrals of its rates.

Let the *slope* at an age be rho exp(∫ birth - death), times the survival of mass extinctions, and
the *odds* ∫ birth · slope, as in `conditions.log_branching_odds`. A lineage then leaves an extant
tip with chance slope / (1 + odds), and exactly one with chance slope / (1 + odds)². Given that it
leaves any, it branches at the pulled speciation rate, whose integral is log(1 + odds).
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.parallel import on_accelerator
from jaxbd.processes.smooth import mesh, panels
from jaxbd.processes.smooth.curves import Process
from jaxbd.trees.tree import Array


class Gains(NamedTuple):
    """Within each panel, from its young edge: the log slope's, and the odds' at a slope of 1."""

    growth: Array
    odds: Array
    error: Array


class Survivor(NamedTuple):
    """A lineage at some ages."""

    log_slope: Array
    log_odds: Array
    hazard: Array
    """log(1 + odds)."""

    @property
    def log_survives(self) -> Array:
        return self.log_slope - self.hazard

    @property
    def log_single_tip(self) -> Array:
        return self.log_slope - 2 * self.hazard


class Odds(NamedTuple):
    edges: Array
    gains: Gains
    log_slope: Array
    log_odds: Array
    """Both at each young edge."""

    def at(self, where: panels.Where) -> Survivor:
        unit = lax.stop_gradient(jnp.maximum(jnp.maximum(self.log_odds, self.log_slope), 0))
        scaled = [jnp.exp(value - unit) for value in (0, self.log_odds, self.log_slope)]
        one, before, slope, unit, log_slope = where.per_panel([*scaled, unit, self.log_slope])
        odds = before + slope * where.per_point(self.gains.odds)
        log_slope += where.per_point(self.gains.growth)
        return Survivor(log_slope, unit + jnp.log(odds), unit + jnp.log(one + odds))

    def at_ages(self, ages: Array) -> Survivor:
        return self.at(panels.locate(self.edges, ages))

    def at_start(self) -> Survivor:
        return self.at(panels.LAST_POINT)


def gains(rates: Parameters, widths: Array) -> Gains:
    """From the rates at the panels' points."""
    rates = rates.extant_only()
    net = rates.birth - rates.death
    growth = panels.integral(net, widths)
    births = rates.birth * jnp.exp(growth)
    error = panels.roughness(net) * jnp.abs(widths)
    error += panels.integral_error(births, widths, rates.age)
    return Gains(growth, panels.integral(births, widths), lax.stop_gradient(error))


def accumulate(parameters: Parameters, edges: Array, gains: Gains) -> Odds:
    growth = gains.growth[:, -1]
    if (survivors := parameters.extant_only()).mass_extinction is not None:
        killed: Array = mesh.on_panels(survivors, edges).mass_extinction
        growth += jnp.pad(jnp.log1p(-killed), (0, 1))
    # The floor keeps the derivative through a panel without births.
    floor = jnp.finfo(edges.dtype).tiny ** 0.4
    log_gains = jnp.log(jnp.maximum(gains.odds[:, -1], -floor / 2) + floor)

    def cross(state: Array, row: Array) -> Array:
        (before, odds), (growth, gain) = state.T, row.T
        return jnp.stack([before + growth, jnp.logaddexp(odds, before + gain)], -1)

    present = jnp.log(parameters.rho) + jnp.log(jnp.array([1, floor], edges.dtype))
    rows = jnp.stack([growth, log_gains], 1)
    if on_accelerator():
        young = lax.associative_scan(cross, jnp.vstack([present, rows[:-1]]))
    else:
        _, young = lax.scan(lambda state, row: (cross(state, row), state), present, rows)
    return Odds(edges, gains, young[:, 0], young[:, 1])


def solve(
    process: Process, knots: Array, tolerance: Array, spare: int
) -> tuple[Odds, Array, Array]:
    """The odds up to the start, with up to `spare` more panels than the fixed mesh has.

    Returns:
        Also the estimated error of their logarithm, and whether the rates are valid.
    """

    def gains_between(process: Process, young: Array, old: Array) -> tuple[Gains, Parameters]:
        rates = process.at(panels.points(young, old))
        return gains(rates, old - young), rates

    def error(young: Array, old: Array) -> Array:
        found, rates = gains_between(lax.stop_gradient(process), young, old)
        return jnp.where(jnp.isfinite(rates.birth - rates.death).all(), found.error, 0)

    parameters, complete = process.parameters, True
    cuts = jnp.concatenate([parameters.breaks, knots])
    edges = jnp.asarray(mesh.edges_between(0.0, parameters.age, mesh.OVER_A_TREE, cuts))
    if spare:
        edges, complete, _ = mesh.refine(error, edges, tolerance, spare)
    found, rates = gains_between(process, edges[:-1], edges[1:])
    total = jnp.where(complete & ~jnp.isnan(found.error).any(), found.error.sum(), jnp.inf)
    return accumulate(parameters, edges, found), total, process.is_valid(rates)
