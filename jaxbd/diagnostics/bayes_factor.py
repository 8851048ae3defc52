"""Bayes factors from the share of draws in which something holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxbd.diagnostics.trajectories import posterior_of

# The scale of Kass and Raftery (1995), in units of 2 ln BF.
POSITIVE, STRONG, VERY_STRONG = 2.0, 6.0, 10.0


@dataclass(frozen=True)
class BayesFactor:
    """Twice the log of posterior odds over prior odds.

    Attributes:
        bound: ">" or "<" where (nearly) every draw agrees, so that `two_ln` is only a bound.
    """

    two_ln: float
    bound: Literal["", ">", "<"]
    posterior_probability: float
    prior_probability: float

    def __str__(self) -> str:
        return f"2 ln BF {self.bound or '='} {self.two_ln:.1f}"


def effective_draws(result: Any) -> float:
    """How many independent draws the result is worth, at the least."""
    posterior = posterior_of(result)
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    ess = float(posterior.attrs.get("min_ess_bulk", draws))
    return max(1.0, min(draws, ess)) if np.isfinite(ess) else float(draws)


def bayes_factor(posterior: float, prior: float, draws: float) -> BayesFactor:
    """From two probabilities. So many independent `draws` resolve odds up to `draws` to one."""
    resolved = float(np.clip(posterior, 1 / (draws + 1), draws / (draws + 1)))
    bound: Literal["", ">", "<"] = (
        ">" if resolved < posterior else "<" if resolved > posterior else ""
    )
    two_ln = 2 * (_log_odds(resolved) - _log_odds(prior))
    return BayesFactor(two_ln, bound, float(posterior), float(prior))


def _log_odds(probability: float) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(probability) - np.log1p(-probability))
