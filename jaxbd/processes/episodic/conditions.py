"""The probabilities that a density is conditioned on, and diversified taxon sampling."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxbd.processes.arithmetic import Arithmetic, Wide, sum_log
from jaxbd.processes.episodic.flow import Fate, generator, hyperbolic
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.trees.tree import Array

CONDITIONS = ("none", "sampled", "survival", "sampled_and_extant", "tips")
NEED_EXTANT_TIPS = ("survival", "sampled_and_extant", "tips")
MOST_ROUNDING = 0.01


def log_condition(
    condition: str, lineages: int, start: Fate, extant: Fate, using: Arithmetic
) -> Array:
    """The log chance of a condition, from a starting lineage's chances of any and of extant tips.

    For "tips" this is the chance of survival; `log_tip_count` gives the rest.

    The tree's own terms can cancel this one, and leave only its rounding, on whose peaks a sampler
    would stick. So a log too large for its precision is +inf, which makes the density zero.
    """
    if condition == "none":
        return 0.0
    if condition == "sampled_and_extant" and lineages == 2:
        value = using.log(extant.sampled * (start.sampled * 2.0 + extant.sampled * -1.0))
    else:
        value = lineages * using.log((start if condition == "sampled" else extant).sampled)
    rounding = -value * jnp.finfo(value.dtype).eps
    return jnp.where((rounding > MOST_ROUNDING) & (rounding < jnp.inf), jnp.inf, value)


def log_branching_odds(parameters: Parameters, age: Array) -> Array:
    """log H / (1 - H), where H is the chance that a surviving lineage of this age has two or more
    extant tips. Without bursts the number of those tips is geometric with ratio H.

    The odds are rho ∫ birth(t) exp(∫ birth - death) dt, times the survival of mass extinctions.
    """
    parameters = parameters.extant_only()._replace(age=age)
    m, widths = generator(parameters), parameters.widths()
    _, _, slope, scale = hyperbolic(m.a_squared, m.a, widths, Wide)
    growth = 2 * m.h * widths
    terms = Wide(parameters.rho * parameters.birth * slope, jnp.cumsum(growth) - growth / 2 + scale)
    if (killed := parameters.at_old_edges(parameters.mass_extinction)) is not None:
        terms = terms * jnp.cumprod(1 - jnp.roll(killed, 1))
    return terms.sum().log()


def log_tip_count(odds: Array, lineages: int, tips: Array) -> Array:
    """The log chance of this many extant tips, given that each starting lineage has some.

    Here and below, the odds are `log_branching_odds` at the age in question.
    """
    log_ratio = jnp.where(tips > lineages, jax.nn.log_sigmoid(odds), 0)
    arrangements = sum_log(jnp.full_like(odds, lineages - 1), tips - 1)
    return arrangements + (tips - lineages) * log_ratio + lineages * jax.nn.log_sigmoid(-odds)


def log_unknown_origin(at_root: Array, at_bound: Array, tips: Array) -> Array:
    """The factor that turns a stem start at some age into one at any time since, given the tips.

    With a prior in proportion to the birth rate, the origin is one more of the independent
    branching ages, and the oldest. As H(bound) nears 1 this is likelihood 7 of Stadler (2013).
    """
    is_older = jnp.log(-jnp.expm1(at_root - at_bound)) + jax.nn.log_sigmoid(-at_root)
    return jnp.log(tips) + jnp.where(tips > 1, is_older, 0)


def log_diversified(at_youngest: Array, tips: Array, species: Array) -> Array:
    """The factor for `species - tips` unseen branchings, all younger than the youngest seen one."""
    log_ratio = jax.nn.log_sigmoid(at_youngest)
    places = gammaln(species) - gammaln(tips) - gammaln(species - tips + 1)
    return places + (species - tips) * jnp.where(species > tips, log_ratio, 0)
