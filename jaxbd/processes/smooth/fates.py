"""The chance that a lineage is ever sampled, when the past is sampled too or there are bursts.

The linear equation of `episodic/flow.py` holds for rates that vary. With H = ∫ h, put p = exp(H) P
and e = exp(-H) Q. Then P' = sampling · exp(-2H) Q and Q' = death · exp(2H) P, which repeated
integration solves on a panel. Every term is positive, so a tiny chance keeps its digits.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.arithmetic import Arithmetic, Number
from jaxbd.processes.episodic import flow
from jaxbd.processes.episodic.flow import Fate
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.smooth import mesh, panels
from jaxbd.trees.tree import Array

_ROUNDS = 8
"""The k-th adds about (death · sampling · width²)ᵏ / (2k)!."""
_LARGEST_EXPONENT = 8


class Propagator(NamedTuple):
    """H, and P and Q from the starts (1, 0) and (0, 1) along a leading axis, within each panel."""

    exponent: Array
    p: Array
    q: Array
    error: Array

    def entries(self, where: panels.Where, using: Arithmetic) -> list[Number]:
        rise = jnp.exp(where.per_point(self.exponent))
        rows = [where.per_point(column) * rise for column in self.p]
        rows += [where.per_point(column) / rise for column in self.q]
        return [using.lift(entry) for entry in rows]


class Fates(NamedTuple):
    propagator: Propagator
    young: Fate
    old: Fate
    """At each old edge, before its events."""
    log_lineage: Array
    """log D from the present to each edge, without the factors of events."""

    @property
    def start(self) -> Fate:
        return jax.tree.map(lambda a: a[-1], self.old)

    def at(self, where: panels.Where, using: Arithmetic) -> tuple[Fate, Array]:
        """The fate and log D."""
        young, before = where.per_panel((self.young, self.log_lineage[:-1]))
        fate, total = flow.advance(young, self.propagator.entries(where, using))
        return fate, before - 2 * using.log(total)

    def may_underflow(self) -> Array:
        """For plain floats. A panel is too short for a chance to reach zero unnoticed."""
        limit = jnp.finfo(self.log_lineage.dtype).tiny ** 0.25
        chances = jnp.stack(self.old)
        return jnp.any((chances > 0) & (chances < limit))


def propagator(rates: Parameters, widths: Array) -> Propagator:
    """From the rates at the panels' points."""
    sampling = 0 if rates.sampling is None else rates.sampling
    h = (rates.birth - rates.death + sampling) / 2
    exponent = panels.integral(h, widths)
    deaths, samples = rates.death * jnp.exp(2 * exponent), sampling * jnp.exp(-2 * exponent)
    first = jnp.stack([jnp.ones_like(h), jnp.zeros_like(h)])

    def q_from(p: Array) -> Array:
        return first[::-1] + panels.integral(deaths * p, widths)

    def improve(p: Array, _: None) -> tuple[Array, Array]:
        better = first + panels.integral(samples * q_from(p), widths)
        return better, lax.stop_gradient(better - p)[..., -1]

    p, error = first, 2 * panels.roughness(h) * jnp.abs(widths)
    if rates.sampling is not None:
        p, changes = lax.scan(improve, first, length=_ROUNDS)
        error += jnp.abs(changes[-1]).sum(0)
    q = q_from(p)
    error += panels.integral_error(
        jnp.concatenate([deaths * p, samples * q]), widths, rates.age
    ).sum(0)
    error += jnp.abs(exponent).max(-1) > _LARGEST_EXPONENT
    return Propagator(exponent, p, q, lax.stop_gradient(error))


def carry(parameters: Parameters, edges: Array, within: Propagator, using: Arithmetic) -> Fates:
    """Carry the fate through every panel and break."""
    parameters, rise = mesh.on_panels(parameters, edges), jnp.exp(within.exponent[:, -1])
    entries = [*(within.p[..., -1] * rise), *(within.q[..., -1] / rise)]
    entries = [using.lift(entry) for entry in entries]
    young, _ = flow.carry(parameters, entries, using)
    old, total = flow.advance(young, entries)
    return Fates(within, young, old, jnp.pad(jnp.cumsum(-2 * using.log(total)), (1, 0)))
