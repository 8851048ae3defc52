"""The support for mass extinctions and bursts, at each break and in any window of ages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbd.diagnostics.bayes_factor import POSITIVE, BayesFactor, bayes_factor, effective_draws
from jaxbd.diagnostics.trajectories import joined_chains, posterior_of
from jaxbd.errors import InputError


@dataclass(frozen=True)
class EventWindow:
    """The support for at least one event at the breaks from `age_old` to `age_young`.

    Attributes:
        age: The most probable of those breaks.
        size: Given an event, the median share of lineages that it strikes; NaN if no draw has one.
        size_interval: Its central 90% interval.
    """

    age_old: float
    age_young: float
    age: float
    size: float
    size_interval: tuple[float, float]
    support: BayesFactor


@dataclass(frozen=True)
class Events:
    """Draws of an event's size at each break: exactly 0 where there is none."""

    name: str
    ages: np.ndarray
    sizes: np.ndarray
    expected: float
    draws: float

    def window(self, first: int, last: int) -> EventWindow:
        sizes = self.sizes[:, first : last + 1]
        happened = (sizes > 0).any(axis=1)
        prior = 1 - (1 - self.expected / len(self.ages)) ** sizes.shape[1]
        struck = 1 - np.prod(1 - sizes[happened], axis=1)
        low, size, high = np.quantile(struck, [0.05, 0.5, 0.95]) if struck.size else [np.nan] * 3
        return EventWindow(
            age_old=float(self.ages[last]),
            age_young=float(self.ages[first]),
            age=float(self.ages[first + np.argmax((sizes > 0).sum(axis=0))]),
            size=float(size),
            size_interval=(float(low), float(high)),
            support=bayes_factor(happened.mean(), prior, self.draws),
        )

    def each_break(self) -> list[EventWindow]:
        return [self.window(at, at) for at in range(len(self.ages))]

    def peaks(self) -> list[EventWindow]:
        """The best break of each run of neighbours with positive support, the oldest first."""
        breaks = self.each_break()
        support = np.array(
            [-np.inf if b.support.bound == "<" else b.support.two_ln for b in breaks]
        )
        bounds = np.flatnonzero(np.diff(np.pad(support >= POSITIVE, 1))).reshape(-1, 2)
        shares = (self.sizes > 0).mean(axis=0)
        return [breaks[first + int(np.argmax(shares[first:stop]))] for first, stop in bounds[::-1]]


def event_series(result: Any) -> dict[str, Events]:
    """Every variable drawn by `jaxbd.mass_extinctions`, by name."""
    return {
        name: Events(
            name,
            np.asarray(variable[variable.dims[-1]], dtype=float),
            joined_chains(variable),
            float(variable.attrs["expected"]),
            effective_draws(result),
        )
        for name, variable in posterior_of(result).data_vars.items()
        if variable.attrs.get("prior") == "mass_extinctions"
    }


def event_between(
    result: Any, ages: tuple[float, float], event: str = "mass_extinction"
) -> EventWindow:
    """The support for a mass extinction, or another `event`, at any break between two ages."""
    found = event_series(result)
    if event not in found:
        raise InputError(
            f"The result has no events {event!r}; it has: {', '.join(found) or 'none'}."
        )
    events = found[event]
    slack = 1e-9 * events.ages[-1]
    inside = np.flatnonzero((events.ages >= min(ages) - slack) & (events.ages <= max(ages) + slack))
    if not inside.size:
        raise InputError(
            f"No break lies between the ages {ages[0]:g} and {ages[1]:g}; widen the window."
        )
    return events.window(inside[0], inside[-1])
