"""A spike-and-slab prior on events at breaks (Magee 2021, section 2.3.7)."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxbd.errors import InputError
from jaxbd.priors.grids import check_epochs
from jaxbd.priors.tags import SpikeAndSlab, tag
from jaxbd.trees.tree import is_traced


def mass_extinctions(
    name: str, n: int, *, expected: float = 0.5, size: dist.Beta | None = None
) -> jax.Array:
    """The probability of an event at each of n breaks: exactly 0 at most, and large at a few.

    Call it inside a NumPyro model and pass the result as `mass_extinction` or `burst`. It is
    recorded as the site `name`; the latent sites are `name_occurs` and `name_size`.

    Args:
        name: The name of the probabilities in the result.
        n: The number of breaks, one fewer than the epochs.
        expected: The prior mean number of events.
        size: The prior of the share of lineages that an event strikes; Beta(18, 2) by default.
    """
    where = f"mass_extinctions({name!r})"
    if size is not None and not (isinstance(size, dist.Beta) and not size.batch_shape):
        raise InputError(f"{where}: size must be one Beta distribution, such as dist.Beta(18, 2).")
    alpha, beta = (18.0, 2.0) if size is None else (size.concentration1, size.concentration0)
    if is_traced(expected, alpha, beta):
        raise InputError(f"{where}: expected and size must be fixed. Give them as Python numbers.")
    if not isinstance(n, int | np.integer) or not 0 < expected < n:
        raise InputError(
            f"{where}: n must be the whole number of breaks, and expected between 0 and n, "
            f"but n={n!r} and expected={expected!r}."
        )
    check_epochs(where, int(n) + 1)
    expected, alpha, beta = float(expected), float(alpha), float(beta)
    attributes = {"prior": "mass_extinctions", "expected": expected, "size": [alpha, beta]}
    prior = SpikeAndSlab(expected / n, alpha, beta, attributes)

    def sample(role: str, each: dist.Distribution) -> jax.Array:
        return numpyro.sample(
            f"{name}_{role}", each.expand([n]).to_event(1), infer=tag(prior, role)
        )

    occurs = sample("occurs", dist.Bernoulli(prior.probability))
    return numpyro.deterministic(name, occurs * sample("size", dist.Beta(alpha, beta)))
