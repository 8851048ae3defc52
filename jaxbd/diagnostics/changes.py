"""Whether a rate changed, when and by how much.

The paper tests a window fixed beforehand (`change_between`). A window picked from the posterior
is the best of thousands, so `find_changes` sets its posterior odds against the prior odds of such
a change in *any* window. That never exceeds the Bayes factor for a change somewhere, a hypothesis
which no data chose.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, Literal

import numpy as np

from jaxbd.diagnostics.bayes_factor import STRONG, BayesFactor, bayes_factor, effective_draws
from jaxbd.diagnostics.field_prior import prior_log_rates
from jaxbd.diagnostics.trajectories import Trajectory, trajectory
from jaxbd.errors import InputError

SMALLEST_FOLD = 1.25
"""A field is never exactly flat, so a change needs a least size."""

CLEAR_PROBABILITY = 0.95
_MOST_WINDOW_ENDS = 200
_DIRECTIONS: dict[int, Literal["fall", "rise"]] = {1: "fall", -1: "rise"}


@dataclass(frozen=True)
class Change:
    """The difference in a rate between the two ends of a window of ages.

    Attributes:
        direction: "fall" or "rise", as time runs towards the present.
        age: Where half of the change, on the log scale, has happened.
        fold: The posterior median of the higher rate over the lower.
        fold_interval: Its central 90% interval.
    """

    direction: Literal["fall", "rise"]
    age_old: float
    age_young: float
    age: float
    fold: float
    fold_interval: tuple[float, float]
    support: BayesFactor


@dataclass(frozen=True)
class Changes:
    """What the posterior says about changes in one rate.

    Attributes:
        clear: Changes of posterior probability 0.95 and 2 ln BF 6 or more, the oldest first.
        candidate: If none is clear, the one that comes nearest.
        anywhere: The support for a change in either direction, between any two epochs.
    """

    clear: tuple[Change, ...]
    candidate: Change | None
    anywhere: BayesFactor


def find_changes(result: Any, rate: str = "birth", *, fold: float = SMALLEST_FOLD) -> Changes:
    """Search a field for rises and falls of at least `fold`, allowing for the search."""
    if not 1 < fold < np.inf:
        raise InputError(f"fold={fold} must be above 1: every field changes by something.")
    field = _field(result, rate)
    levels, least, draws = _log(field.draws), np.log(fold), effective_draws(result)
    prior = prior_log_rates(field.prior, levels.shape[1])
    prior_one_way = _share(_largest_fall(prior) > least)
    anywhere = bayes_factor(
        np.mean(np.ptp(levels, axis=1) > least), _share(np.ptp(prior, axis=1) > least), draws
    )

    ends = np.unique(np.linspace(0, levels.shape[1] - 1, _MOST_WINDOW_ENDS).round().astype(int))
    at_ends = np.ascontiguousarray(levels[:, ends].T)
    probability = {sign: _fall_probabilities(sign * at_ends, least) for sign in _DIRECTIONS}

    def describe(sign: int, first: int, last: int, lowest: float) -> Change:
        best = probability[sign][first:, : last + 1].max()
        # A narrower window is worth a little support: up to half as many draws again may disagree.
        allowed = probability[sign] >= max(lowest, min(1.5 * best - 0.5, draws / (draws + 1)))
        young, old = _tightest(sign * at_ends, allowed, first, last)
        support = bayes_factor(probability[sign][young, old], prior_one_way, draws)
        return _describe(field, levels, sign, ends[young], ends[old], support)

    odds = np.exp(STRONG / 2) * prior_one_way / (1 - prior_one_way)
    needed = max(CLEAR_PROBABILITY, odds / (1 + odds))
    clear = {sign: (p >= needed) & (odds <= draws) for sign, p in probability.items()}
    changes = tuple(
        describe(sign, first, last, needed)
        for sign, first, last in reversed(_stretches(clear, np.median(at_ends, axis=1)))
    )
    sign = max(probability, key=lambda sign: probability[sign].max())
    if changes or probability[sign].max() < 0.5:
        return Changes(changes, None, anywhere)
    return Changes((), describe(sign, 0, len(ends) - 1, 0.5), anywhere)


def change_between(
    result: Any, ages: tuple[float, float], rate: str = "birth", *, fold: float = 1.0
) -> Change:
    """Compare a field at two ages that were chosen before seeing the result.

    The Bayes factor is for a change of more than `fold` in the more probable direction
    (Magee et al. 2020).
    """
    if not 1 <= fold < np.inf:
        raise InputError(f"fold={fold} must be 1 or more: it is the higher rate over the lower.")
    field = _field(result, rate)
    if not all(0 <= age <= field.edges[-1] for age in ages):
        raise InputError(
            f"The ages {ages[0]:g} and {ages[1]:g} must lie between 0 and {field.edges[-1]:g}."
        )
    young, old = sorted(field.epoch_at(ages))
    if young == old:
        raise InputError(
            f"The ages {ages[0]:g} and {ages[1]:g} lie in one epoch of {rate}; widen the window."
        )
    levels = _log(field.draws)
    falls = levels[:, old] - levels[:, young]
    sign = 1 if np.median(falls) >= 0 else -1
    before = 0.5
    if fold > 1:
        prior = prior_log_rates(field.prior, levels.shape[1])
        before = _share(prior[:, old] - prior[:, young] > np.log(fold))
    support = bayes_factor(np.mean(sign * falls > np.log(fold)), before, effective_draws(result))
    return _describe(field, levels, sign, young, old, support)


def _field(result: Any, rate: str) -> Trajectory:
    field = trajectory(result, rate)
    if not field.prior or field.draws.shape[1] < 2:
        raise InputError(
            f"{rate} has no field prior to compare with. Model it with jaxbd.hsmrf or jaxbd.gmrf."
        )
    return field


def _log(rates: np.ndarray) -> np.ndarray:
    # Where the data say nothing, a heavy-tailed field can underflow or overflow.
    return np.log(np.clip(rates, 1e-150, 1e150))


def _share(holds: np.ndarray) -> float:
    """A simulated prior probability, kept off 0 and 1 so that its odds are finite."""
    return float((holds.sum() + 0.5) / (holds.size + 1))


def _largest_fall(levels: np.ndarray) -> np.ndarray:
    return (levels - np.minimum.accumulate(levels, axis=1)).max(axis=1)


def _fall_probabilities(levels: np.ndarray, least: float) -> np.ndarray:
    """At [young, old], the share of draws that fall by more than `least`; epochs are rows."""
    shares = np.zeros((len(levels), len(levels)))
    for young in range(len(levels) - 1):
        above = levels[young + 1 :] > levels[young] + least
        shares[young, young + 1 :] = np.count_nonzero(above, axis=1) / levels.shape[1]
    return shares


def _stretches(clear: dict[int, np.ndarray], median: np.ndarray) -> list[tuple[int, int, int]]:
    """Cut time at the turning points into (sign, young, old), each holding a clear change."""
    cores, start = [], 0
    for old in range(1, len(median)):
        for sign, windows in clear.items():
            if (youngs := np.flatnonzero(windows[start:old, old])).size:
                cores.append((sign, start + youngs[-1], old))
                start = old
    runs = [list(run) for _, run in groupby(cores, key=lambda core: core[0])]
    turns = [0]
    for before, after in pairwise(runs):
        sign, _, first = before[-1]
        turns.append(first + int(np.argmax(sign * median[first : after[0][1] + 1])))
    turns.append(len(median) - 1)
    return [(run[0][0], turns[k], turns[k + 1]) for k, run in enumerate(runs)]


def _tightest(levels: np.ndarray, allowed: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The narrowest allowed window between two epochs that holds nine tenths of the fall.

    A fall's size is taken at its lower quartile, so that a poorly known epoch does not inflate it.
    """
    some = levels[:, :: max(1, levels.shape[1] // 500)]
    sizes = np.full(allowed.shape, -np.inf)
    for young in range(first, last):
        if (olds := np.flatnonzero(allowed[young, : last + 1])).size:
            sizes[young, olds] = np.quantile(some[olds] - some[young], 0.25, axis=1)
    youngs, olds = np.nonzero(sizes >= sizes.max() - 0.1 * abs(sizes.max()))
    best = np.lexsort((-sizes[youngs, olds], olds - youngs))[0]
    return int(youngs[best]), int(olds[best])


def _describe(
    field: Trajectory, levels: np.ndarray, sign: int, young: int, old: int, support: BayesFactor
) -> Change:
    path = sign * (levels[:, young : old + 1] - levels[:, [young]])
    low, fold, high = np.exp(np.quantile(path[:, -1], [0.05, 0.5, 0.95]))
    median = np.median(path, axis=0)
    halfway = young + 1 + int(np.argmax(median[1:] >= median[-1] / 2))
    return Change(
        _DIRECTIONS[sign],
        age_old=float(field.edges[old]),
        age_young=float(field.edges[young + 1]),
        age=float(field.edges[halfway]),
        fold=float(fold),
        fold_interval=(float(low), float(high)),
        support=support,
    )
