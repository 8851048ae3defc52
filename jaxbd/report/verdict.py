"""What a result says, in plain words."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxbd.diagnostics.bayes_factor import POSITIVE, STRONG, VERY_STRONG, BayesFactor
from jaxbd.diagnostics.changes import (
    CLEAR_PROBABILITY,
    SMALLEST_FOLD,
    Change,
    change_between,
    find_changes,
)
from jaxbd.diagnostics.events import Events, EventWindow, event_between, event_series
from jaxbd.diagnostics.field_prior import can_simulate
from jaxbd.diagnostics.pooling import tree_count
from jaxbd.diagnostics.trajectories import Trajectory, posterior_of, trajectories
from jaxbd.errors import InputError
from jaxbd.inference.result import observed_trees
from jaxbd.report.names import capital, long_name
from jaxbd.report.time_axis import TimeAxis, number
from jaxbd.trees.tree import Kind

_MOST_TOLD = 6
_MOST_TIED = 0.05
_PAST = {"fall": "fell", "rise": "rose"}
_PERFECT = {"fall": "fallen", "rise": "risen"}


def verdict(result: Any) -> list[str]:
    """One statement for each finding, and last whether the chains converged."""
    rates = trajectories(result)
    time = TimeAxis.of(result, max((rate.edges[-1] for rate in rates.values()), default=0))
    lines = []
    for rate in rates.values():
        name = long_name(result, rate.name)
        if rate.draws.shape[1] == 1:
            since = f" since {time.at(rate.edges[-1])}" * int(rate.edges[-1] < time.span)
            lines.append(f"The {name} was held constant{since}: {_estimate(rate.draws)}.")
        elif can_simulate(rate.prior):
            lines += _changes(result, rate, name, time)
        if rate.name == "reproduction_number":
            lines.append(_growth(rate, time))
    if "origin" in posterior_of(result):
        young, median, old = np.quantile(posterior_of(result)["origin"], [0.05, 0.5, 0.95])
        lines.append(
            f"The process began around {time.at(median)} "
            f"(90% interval: {time.between(old, young)})."
        )
    for events in event_series(result).values():
        lines += _events(events, long_name(result, events.name), time)
    for young, old in np.reshape(posterior_of(result).attrs.get("windows", []), (-1, 2)):
        lines += _window(result, rates, young, old, time)
    if any(rate.prior for rate in rates.values()) and (tied := _tied(result)) > _MOST_TIED:
        lines.append(
            f"Caution: {tied:.0%} of the branchings have the same age as their parent, as when a "
            "dating program collapses short branches. The model takes each such cluster for a real "
            "peak in the rate. Compare with a fit on fewer epochs, or on a fully resolved tree."
        )
    if (count := tree_count(result)) > 1:
        lines.append(
            f"These results pool separate fits to {count} trees, with equal weights. This is not "
            "joint inference: the trees were not inferred under this model, and their own prior "
            "still shapes them. Pooled Bayes factors average posterior probabilities over trees."
        )
    return [*lines, convergence(result)]


def convergence(result: Any) -> str:
    attrs = posterior_of(result).attrs
    if "converged" not in attrs:
        return "The result does not record whether its chains converged."
    figures = (
        f"largest R-hat {attrs['max_rhat']:.4f}, smallest effective sample size "
        f"{attrs['min_ess_bulk']:.0f} in the bulk and {attrs['min_ess_tail']:.0f} in the tails"
    )
    if attrs["converged"]:
        return f"The chains converged{' for every tree' * (tree_count(result) > 1)}: {figures}."
    return (
        f"The chains did NOT converge: {figures}. Do not rely on these results; run longer, or "
        "fit a simpler model."
    )


def _tied(result: Any) -> float:
    """The share of branchings that end a branch of no length."""
    tied = total = 0
    for tree in observed_trees(result).values():
        branchings = (tree.kinds == Kind.BRANCHING) & (tree.parents >= 0)
        above = np.take_along_axis(tree.ages, np.maximum(tree.parents, 0), axis=-1)
        tied += int(np.count_nonzero(branchings & (above - tree.ages <= 1e-9 * tree.ages.max())))
        total += int(np.count_nonzero(branchings))
    return tied / max(total, 1)


def _estimate(draws: np.ndarray) -> str:
    low, median, high = (number(value) for value in np.quantile(draws, [0.05, 0.5, 0.95]))
    return f"{median} (90% interval {low} to {high})"


def _evidence(support: BayesFactor) -> str:
    size = round(abs(support.two_ln), 1)
    if (support.bound == "<" and support.two_ln > -POSITIVE) or (
        support.bound == ">" and support.two_ln < POSITIVE
    ):
        return f"{support}, too few draws to say more"
    if size < POSITIVE:
        return f"{support}, no evidence either way"
    grade = "very strong" if size >= VERY_STRONG else "strong" if size >= STRONG else "some"
    return f"{support}, {grade} evidence{' against' * (support.two_ln < 0)}"


def _probability(support: BayesFactor) -> str:
    value = support.posterior_probability
    return "above 0.99" if value > 0.99 else "below 0.01" if value < 0.01 else f"{value:.2f}"


def _size(change: Change) -> str:
    low, high = (number(fold, 3 if 1 < fold < 1.5 else 2) for fold in change.fold_interval)
    return (
        f"{number(change.fold, 3 if change.fold < 1.5 else 2)}-fold (90% interval {low} to {high})"
    )


def _when(change: Change, time: TimeAxis) -> str:
    window = time.between(change.age_old, change.age_young)
    if change.age in (change.age_old, change.age_young):
        return window
    return f"{window}, centred on {time.at(change.age)}"


def _changes(result: Any, rate: Trajectory, name: str, time: TimeAxis) -> list[str]:
    found = find_changes(result, rate.name)
    if found.clear:
        largest = sorted(found.clear, key=lambda change: -change.fold_interval[0])[:_MOST_TOLD]
        many = f"The {name} changed {len(found.clear)} times; the {_MOST_TOLD} largest follow."
        return [many] * (len(found.clear) > _MOST_TOLD) + [
            f"The {name} {_PAST[change.direction]} {_size(change)} {_when(change, time)}: "
            f"probability {_probability(change.support)}, {_evidence(change.support)}."
            for change in found.clear
            if change in largest
        ]
    # A slow drift can be sure, and yet lie in no one window.
    is_sure = found.anywhere.two_ln >= STRONG and found.anywhere.bound != "<"
    headline = (
        f"The {name} changed, but at no clear time" if is_sure else f"No clear change in the {name}"
    )
    line = (
        f"{headline} (for a change of {SMALLEST_FOLD:g}-fold or more at any "
        f"time, {_evidence(found.anywhere)}). In the youngest epoch it is "
        f"{_estimate(rate.draws[:, 0])}."
    )
    hint = found.candidate
    if hint and (
        hint.support.two_ln >= POSITIVE or hint.support.posterior_probability >= CLEAR_PROBABILITY
    ):
        line += (
            f" It may have {_PERFECT[hint.direction]} {_size(hint)} {_when(hint, time)}: "
            f"probability {_probability(hint.support)}, {hint.support}."
        )
    return [line]


def _growth(rate: Trajectory, time: TimeAxis) -> str:
    above = (rate.draws > 1).mean(axis=0)
    if above.size == 1:
        return f"The probability that Re > 1 is {above[0]:.2f}."
    parts = []
    for side, probability in (("above", above), ("below", 1 - above)):
        runs = np.flatnonzero(np.diff(np.pad(probability >= CLEAR_PROBABILITY, 1))).reshape(-1, 2)
        spans = [time.between(*rate.edges[run[::-1]]) for run in runs[::-1]]
        if len(spans) > 3:
            whole = time.between(rate.edges[runs[-1, 1]], rate.edges[runs[0, 0]])
            spans = [f"in {len(spans)} stretches {whole}"]
        if spans:
            parts.append(f"{side} 1 {' and '.join(spans)}")
    known = f"Re was {', and '.join(parts)}" if parts else "At no time is Re on one side of 1"
    return (
        f"{known}, with probability {CLEAR_PROBABILITY} or more. In the latest epoch Re is "
        f"{_estimate(rate.draws[:, 0])}, and the probability that Re > 1 is {above[0]:.2f}."
    )


def _struck(event: EventWindow) -> str:
    low, high = event.size_interval
    return f"{event.size:.0%} of lineages (90% interval {low:.0%} to {high:.0%})"


def _events(events: Events, name: str, time: TimeAxis) -> list[str]:
    # Every break is a test, so the thesis calls an event detected only at 2 ln BF > 10.
    peaks = events.peaks()
    lines = [
        f"A {name} at {time.at(peak.age)} struck {_struck(peak)}: probability "
        f"{_probability(peak.support)}, {_evidence(peak.support)}."
        for peak in peaks
        if peak.support.two_ln >= VERY_STRONG
    ]
    if not lines:
        anywhere = events.window(0, len(events.ages) - 1).support
        lines.append(f"No {name} was detected (for one at any time, {_evidence(anywhere)}).")
    if weak := [peak for peak in peaks if peak.support.two_ln < VERY_STRONG]:
        places = ", ".join(f"{time.at(peak.age)} ({peak.support})" for peak in weak)
        lines.append(
            f"Signs of a {name} that fall short of 2 ln BF = {VERY_STRONG:g}, the bar for "
            f"detection among {len(events.ages)} breaks: {places}."
        )
    return lines


def _window(
    result: Any, rates: dict[str, Trajectory], young: float, old: float, time: TimeAxis
) -> list[str]:
    where, lines = capital(time.between(old, young)), []
    for rate in (rate for rate in rates.values() if rate.prior):
        name = long_name(result, rate.name)
        if old > rate.edges[-1]:
            lines.append(f"{where}, the {name} cannot be tested: it begins after the window does.")
            continue
        if rate.epoch_at(young) == rate.epoch_at(old):
            lines.append(f"{where}, the {name} has no break at which it could change.")
            continue
        change = change_between(result, (young, old), rate.name)
        lines.append(
            f"{where}, a {change.direction} of any size in the {name} has probability "
            f"{_probability(change.support)}, {_evidence(change.support)}; it is {_size(change)}."
        )
    for event in event_series(result):
        name = long_name(result, event)
        try:
            support = event_between(result, (young, old), event).support
        except InputError:
            lines.append(f"{where}, there is no break at which a {name} could happen.")
        else:
            lines.append(
                f"{where}, a {name} has probability {_probability(support)}, {_evidence(support)}."
            )
    return lines
