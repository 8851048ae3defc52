"""Let a density that has numerical limits look at where a fit ended up."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpyro import handlers

from jaxbd.errors import ConvergenceWarning
from jaxbd.inference.layout import base_distribution

MOST_POINTS = 24


def audit(model: Callable[[], Any], sites: Mapping[str, np.ndarray]) -> bool:
    """Warn, and return False, if an observed distribution's `audit(value)` has a complaint.

    Under tracing such a density can only answer -inf beyond its limits, which would cut a
    posterior short without a word. `sites` holds the latent values of a fit, a row a point. The
    model is replayed at the extremes of each, and at evenly spaced others.
    """
    count = len(next(iter(sites.values())))
    columns = np.hstack([np.reshape(values, (count, -1))[:, :2] for values in sites.values()])
    extremes = np.column_stack([columns.argmin(0), columns.argmax(0)]).ravel()
    spaced = np.linspace(0, count - 1, MOST_POINTS // 2).astype(int)
    for row in list(dict.fromkeys([*extremes, *spaced]))[:MOST_POINTS]:
        point = {name: values[row] for name, values in sites.items()}
        found = handlers.trace(handlers.substitute(model, point)).get_trace()
        audited = [
            (process, site["value"])
            for site in found.values()
            if hasattr(process := base_distribution(site.get("fn")), "audit")
        ]
        for process, value in audited:
            if complaint := process.audit(value):
                warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
                return False
    return True
