"""A smooth process as an episodic one with very short epochs, for the episodic simulators."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.smooth.curves import RATES, Process
from jaxbd.processes.smooth.mesh import on_panels
from jaxbd.trees.tree import Array

_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2


def short_epochs(process: Process, knots: Array, count: int) -> tuple[Parameters, Array]:
    """The mean rates on `count` equal epochs, which the breaks and knots divide further.

    A rate's integral is then right at every edge, and within an epoch off by slope · width² / 8.

    Returns:
        Also the largest such error, in events for each lineage; NaN if a rate is not valid.
    """
    parameters, dtype = process.parameters, process.parameters.age.dtype
    even = parameters.age * (np.arange(1, count) / count).astype(dtype)
    breaks = jnp.sort(jnp.concatenate([parameters.breaks, knots, even]))
    edges = jnp.concatenate([jnp.zeros(1, dtype), breaks, parameters.age[None]])
    widths = jnp.diff(jnp.minimum(edges, parameters.age))
    rates = process.at(edges[:-1, None] + widths[:, None] * _GAUSS.astype(dtype))
    means = {
        name: getattr(rates, name).mean(1) for name in RATES if getattr(rates, name) is not None
    }

    removed = None if rates.sampling is None else rates.sampling * rates.removal
    varying = [a for a in (rates.birth, rates.death, rates.sampling, removed) if a is not None]
    error = jnp.max(jnp.abs(jnp.diff(jnp.stack(varying)))[..., 0] * widths) * np.sqrt(3) / 8
    # Breaks must increase strictly, and an age may be a break, a knot and an even edge at once.
    repeats = jnp.arange(len(breaks)) - jnp.searchsorted(breaks, breaks)
    breaks *= 1 + 2 * jnp.finfo(dtype).eps * repeats.astype(dtype)
    fine = on_panels(parameters, edges)._replace(breaks=breaks, **means)
    return fine, jnp.where(process.is_valid(rates), error, jnp.nan)
