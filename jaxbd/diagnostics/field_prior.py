"""Draws from a field's prior, rebuilt from what a result stores about it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.priors import fields

PRIOR_DRAWS = 5000


def can_simulate(prior: Mapping[str, Any]) -> bool:
    """A mean-reverting field also drifts from its start to its mean, so it needs their prior."""
    return bool(prior) and (not prior.get("reversion") or "start_log_quantiles" in prior)


def prior_log_rates(prior: Mapping[str, Any], epochs: int) -> np.ndarray:
    """Log rates relative to the youngest epoch's, shape (2 PRIOR_DRAWS, epochs).

    NumPy draws them in less time than JAX takes to compile. The second half mirrors the first,
    so that a rise and a fall come out exactly as probable as each other.
    """
    if not can_simulate(prior):
        raise InputError(
            "The prior odds of a change in a mean-reverting field depend on its start's prior, "
            "which this result does not hold. Use change_between with fold=1, whose odds are even."
        )
    order, reversion = int(prior.get("order", 1)), float(prior.get("reversion", 0))
    widths = np.asarray(prior.get("widths", np.ones(epochs)))
    walk = fields.make_walk(
        prior["prior"], "", epochs, None, prior["zeta"], order, reversion, prior.get("widths")
    )
    rng = np.random.default_rng(0)
    shape = (len(walk.unit), PRIOR_DRAWS)
    steps = walk.unit[:, None] * rng.standard_cauchy(PRIOR_DRAWS) * rng.standard_normal(shape)
    if prior["prior"] == "hsmrf":
        steps *= rng.standard_cauchy(shape)
    path = np.zeros((len(steps) + 1, PRIOR_DRAWS))
    if order == 2:
        path[0] = rng.normal(0, np.log(2) / (epochs - 1), PRIOR_DRAWS)
    elif reversion:
        path[0] = np.subtract(*rng.choice(prior["start_log_quantiles"], (2, PRIOR_DRAWS)))
    for at, step in enumerate(steps):
        path[at + 1] = walk.persistence[at] * path[at] + step
    if order == 2:
        gaps = widths[1:] + widths[:-1]
        path = np.pad(np.cumsum(path * (gaps / gaps.mean())[:, None], axis=0), ((1, 0), (0, 0)))
    levels = (path - path[0]).T
    return np.concatenate([levels, -levels])
