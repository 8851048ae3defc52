"""An epidemic, in the parameters of the birth-death skyline (Stadler et al. 2013).

An infection ends at the rate `uninfectious_rate` = death + removal · sampling. The
`reproduction_number` is birth over that rate, and the `sampling_proportion` is
sampling / (death + sampling).
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform, SigmoidTransform

from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.distributions.forest import Forest
from jaxbd.models.parts import draw_age, draw_rate
from jaxbd.models.settings import Rate, Settings
from jaxbd.priors.grids import merge_grids
from jaxbd.trees.tree import Array, Tree


def epidemic(tree: Tree, settings: Settings) -> None:
    """A batch of trees is a forest of introductions, which share the rates."""
    process = epidemic_process(settings, draw_age(tree, settings))
    numpyro.sample("tree", Forest(process) if tree.shape else process, obs=tree)


def epidemic_process(settings: Settings, age: Array) -> EpisodicBirthDeath:
    number, ending, sampled = (
        settings.rates[name]
        for name in ("reproduction_number", "uninfectious_rate", "sampling_proportion")
    )
    proportion, sampling_breaks = _draw_proportion(sampled), sampled.breaks
    if settings.sampling_since is not None:
        proportion = jnp.append(proportion, 0.0)
        sampling_breaks = np.append(sampling_breaks, settings.sampling_since)
    merged = merge_grids(
        number=(draw_rate("reproduction_number", number), number.breaks),
        ending=(draw_rate("uninfectious_rate", ending), ending.breaks),
        proportion=(proportion, sampling_breaks),
    )
    death_or_sampling = merged["ending"] / (1 - (1 - settings.removal) * merged["proportion"])
    return EpisodicBirthDeath(
        birth=merged["number"] * merged["ending"],
        death=(1 - merged["proportion"]) * death_or_sampling,
        sampling=merged["proportion"] * death_or_sampling,
        breaks=merged["breaks"],
        age=age,
        rho=0,
        removal=settings.removal,
        start=settings.start,
        condition=settings.condition,
    )


def _draw_proportion(rate: Rate) -> Array:
    if rate.prior == "constant":
        return draw_rate("sampling_proportion", rate)
    # A field has no upper bound, so it runs on the odds.
    to_odds = [SigmoidTransform().inv, ExpTransform()]
    start = dist.TransformedDistribution(rate.start.distribution(), to_odds)
    odds = draw_rate("sampling_odds", rate, start)
    return numpyro.deterministic("sampling_proportion", odds / (1 + odds))
