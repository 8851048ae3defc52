"""The uncorrelated lognormal clock (Drummond et al. 2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from jaxbd.distributions.arguments import as_array
from jaxbd.errors import InputError
from jaxbd.trees.genealogy import LatentTree
from jaxbd.trees.tree import Array, Tree, is_traced

KEY = "jaxbd_clock"


class Clock(NamedTuple):
    """How the sampler learns that a site's values are a latent tree's rates, slot by slot."""

    name: str
    median: Array
    spread: Array


def lognormal_clock(name: str, tree: Tree, median: ArrayLike, spread: ArrayLike) -> jax.Array:
    """An independent rate of substitution for the branch above each node.

    Call it inside a NumPyro model and pass the result to `SequenceEvolution`. It is recorded as the
    site `name`, with `name_mean` for the mean along the tree; the latent site is `name_steps`.

    Args:
        name: The name of the rates in the result.
        tree: One tree, observed or latent.
        median: Of the rates, in substitutions per site and unit of time.
        spread: The standard deviation of their logarithms.
    """
    if not isinstance(tree, Tree) or tree.shape:
        raise InputError(f"lognormal_clock({name!r}) takes one Tree.")
    clock = Clock(name, as_array("median", median), as_array("spread", spread))
    for part, value in ("median", clock.median), ("spread", clock.spread):
        if value.shape or not (is_traced(value) or value > 0):
            raise InputError(f"lognormal_clock({name!r}): {part} must be one positive number.")
    each = dist.Normal().expand(tree.ages.shape).to_event(1)
    if isinstance(tree, LatentTree):
        steps = jnp.asarray(numpyro.sample(f"{name}_steps", each, infer={KEY: clock}))[tree.slots]
    else:
        steps = numpyro.sample(f"{name}_steps", each)
    rates, ages = clock.median * jnp.exp(clock.spread * steps), jnp.asarray(tree.ages)
    durations = jnp.where(tree.parents < 0, 0, ages[tree.parents] - ages)
    numpyro.deterministic(f"{name}_mean", rates @ durations / durations.sum())
    return numpyro.deterministic(name, rates)
