"""What a tree of extant tips can tell, and the histories that it cannot tell apart.

Its likelihood depends on the rates only through the pulled speciation rate (Louca and Pennell
2020). In the terms of `processes/smooth/odds.py` that is to say: only through the odds.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbd.distributions import arguments
from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.distributions.smooth import (
    MAX_STEPS,
    Rate,
    SmoothBirthDeath,
    as_process,
    more_steps,
    too_rough,
)
from jaxbd.errors import InputError
from jaxbd.processes.program import trace
from jaxbd.processes.smooth import odds
from jaxbd.processes.smooth.curves import Process
from jaxbd.trees.tree import Array, is_traced


class PulledRates(NamedTuple):
    """A process's rates at some ages. A tree of extant tips identifies only the last two.

    Attributes:
        speciation: The birth rate times the chance of leaving an extant tip: the rate at which a
            lineage of the reconstructed tree branches.
        diversification: birth - death + d log(birth) / d age. At a jump in the birth rate, or a
            mass extinction, it also has a point mass, which is left out.
    """

    birth: Array
    death: Array
    speciation: Array
    diversification: Array


def pulled_rates(process: EpisodicBirthDeath, ages: ArrayLike) -> PulledRates:
    """The pulled rates of one episodic or smooth process, at ages from 0 to its start."""
    ages = arguments.as_array("ages", ages)
    require_extant_only(process, "pulled_rates")
    curves, knots = as_process(process)
    if not is_traced(ages, process.age) and not np.all(
        (ages >= 0) & (ages <= process.age * 1.000001)
    ):
        raise InputError(f"ages must lie between 0 and the start of the process, {process.age:g}.")
    return _pulled(curves, _odds(curves, knots, process), jnp.asarray(ages, knots.dtype))


def congruent(
    process: EpisodicBirthDeath, death: Rate, *, rho: ArrayLike | None = None
) -> SmoothBirthDeath:
    """The history with another extinction curve that gives every tree the same likelihood.

    Its birth rate is `history.birth(ages)`. It has no mass extinctions: a jump in its
    birth rate does their work.

    Args:
        process: One episodic or smooth process of extant tips, given their survival or number.
        death: The new extinction rate, as for `SmoothBirthDeath`.
        rho: The new sampling fraction. By default it stays.
    """
    require_extant_only(process, "congruent")
    if process.condition == "none":
        raise InputError(
            "Congruent histories differ in their chance of survival, so their likelihoods agree "
            "only given that. Use condition='survival' or 'tips'."
        )
    options = process._options
    history = partial(
        SmoothBirthDeath,
        death=death,
        age=process.age,
        breaks=process.breaks,
        rho=process.rho if rho is None else rho,
        start=process.start,
        condition=process.condition,
        labelled=process.labelled,
        diversified_from=options.diversified_from,
        extant_tips=options.extant_tips,
        capacity=process.capacity,
        max_steps=getattr(process, "max_steps", MAX_STEPS),
    )
    old, old_knots = as_process(process)
    new, new_knots = as_process(draft := history(np.ones((), old_knots.dtype)))
    draft.check_rates()
    knots = jnp.concatenate([old_knots, new_knots])

    # Equal odds make the new birth rate the pulled speciation rate of this artificial process.
    def difference(age: Array) -> Array:
        return old.rate("death", age[None]) - new.rate("death", age[None])

    artificial = old._replace(
        parameters=old.parameters._replace(rho=old.parameters.rho / new.parameters.rho),
        curves=old.curves | {"death": trace(difference, np.zeros((), knots.dtype))},
    )
    solved = _odds(artificial, knots, process, signed=True)
    found = history(lambda age: _speciation(old, solved, jnp.asarray(age, knots.dtype)))
    found._knots = knots if is_traced(knots) else np.unique(knots)
    return found


def require_extant_only(process: EpisodicBirthDeath, caller: str) -> None:
    if not isinstance(process, EpisodicBirthDeath):
        raise InputError(
            f"{caller} needs an EpisodicBirthDeath or a SmoothBirthDeath, not a "
            f"{type(process).__name__}."
        )
    if not is_extant_only(process):
        raise InputError(
            f"{caller} is for trees of extant tips without bursts. Leave out sampling, "
            "mass_sampling and burst."
        )


def is_extant_only(process: object) -> bool:
    absent = set(process._absent) if isinstance(process, EpisodicBirthDeath) else set()
    return absent >= {"sampling", "mass_sampling", "burst"}


def _odds(
    curves: Process, knots: Array, source: EpisodicBirthDeath, *, signed: bool = False
) -> odds.Odds:
    """NaN under tracing if they cannot be found. With `signed`, a death rate may be negative."""
    if isinstance(source, SmoothBirthDeath):
        source.check_rates()
    tolerance = max(1e-11, 4096 * float(jnp.finfo(knots.dtype).eps))
    for spare in more_steps(getattr(source, "max_steps", MAX_STEPS)):
        solved, error, valid = _solve(curves, knots, tolerance, spare)
        found = (error <= tolerance) & (valid | signed)
        if is_traced(found) or found:
            return solved._replace(log_slope=jnp.where(found, solved.log_slope, jnp.nan))
    raise too_rough()


_solve = jax.jit(odds.solve, static_argnums=3)


@jax.jit
def _speciation(process: Process, solved: odds.Odds, ages: Array) -> Array:
    return process.rate("birth", ages) * jnp.exp(solved.at_ages(ages).log_survives)


@jax.jit
def _pulled(process: Process, solved: odds.Odds, ages: Array) -> PulledRates:
    ages = process.within(ages)
    birth, slope = jax.jvp(partial(process.rate, "birth"), (ages,), (jnp.ones_like(ages),))
    death = process.rate("death", ages)
    relative = jnp.where(slope == 0, 0, slope / birth)
    return PulledRates(birth, death, _speciation(process, solved, ages), birth - death + relative)
