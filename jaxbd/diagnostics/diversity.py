"""Diversity through time and fossil counts, as the posterior predicts them (Magee 2021, A.5, A.6).

Only numbers are simulated, by the exact transition law of each step. A clade of a billion species
then costs as much as one of ten, where a simulation of complete trees would have to refuse it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxbd.diagnostics.events import event_series
from jaxbd.diagnostics.stored import stored_settings
from jaxbd.diagnostics.trajectories import joined_chains, posterior_of, trajectories
from jaxbd.errors import InputError
from jaxbd.inference.result import observed_trees
from jaxbd.trees.tree import Kind

BINS = 20
MOST_SPECIES = 1e12
"""A history is held at this size, which stands for any larger one."""
_STEPS_IN_BIN, _HISTORIES_AT_ONCE, _ROUNDS = 10, 8000, 25


@dataclass(frozen=True)
class Diversity:
    """One history for each of some posterior draws, given that it lives to the youngest sample.

    Attributes:
        species: Shape (histories, ages); at a break, the number just after its events.
        fossils: Shape (histories, bins), between consecutive `bin_edges`.
        observed_fossils: The tree's own in each bin; for a pool of trees, their mean.
        unfinished: Draws that gave no surviving history in many tries, and so are missing.
    """

    ages: np.ndarray
    species: np.ndarray
    bin_edges: np.ndarray
    fossils: np.ndarray
    observed_fossils: np.ndarray
    unfinished: int


class Steps(NamedTuple):
    """Arrays of shape (draws, steps), the youngest first. Events are at a step's young edge."""

    duration: np.ndarray
    birth: np.ndarray
    loss: np.ndarray
    killed: np.ndarray
    burst: np.ndarray


def predict_diversity(result: Any, *, draws: int = 500, seed: int = 0) -> Diversity:
    """For a result of `jaxbd fit` on species, with or without fossils."""
    settings, posterior = stored_settings(result), posterior_of(result)
    if settings is None or settings.model != "diversification":
        raise InputError("Diversity is predicted for results of `jaxbd fit` without --epidemic.")
    tree, total = observed_trees(result)["tree"], posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = np.unique(np.arange(draws) * total // draws)
    if "origin" in posterior:
        starts = joined_chains(posterior["origin"])[chosen]
    else:
        stem = settings.stem_length.parameters[0] if settings.stem_length else 0.0
        own = (
            tree.origin
            if settings.start == "stem" and not settings.stem_length
            else tree.root_age + stem
        )
        starts = np.repeat(own, total // np.size(own))[chosen]

    youngest = float(tree.ages[tree.kinds != Kind.PADDING].min())
    even = np.linspace(youngest, np.max(tree.root_age), BINS * _STEPS_IN_BIN + 1)
    breaks = [rate.breaks for rate in settings.rates.values()]
    breaks += [np.array(event.breaks) for event in settings.events.values()]
    ages = np.unique(np.concatenate([even, [starts.max()], *breaks]))
    ages = ages[ages >= youngest]
    fitted, events = trajectories(result), event_series(result)
    zeros = np.zeros((chosen.size, ages.size - 1))

    def rate(name: str) -> np.ndarray:
        if name in fitted:
            return fitted[name].draws[chosen][:, fitted[name].epoch_at(ages[:-1])]
        return zeros + (settings.rates[name].start.parameters[0] if name in settings.rates else 0)

    def event(name: str) -> np.ndarray:
        sizes = np.zeros((chosen.size, ages.size))
        if name in events:
            at = events[name].ages
            sizes[:, np.isin(ages, at)] = events[name].sizes[chosen][:, at >= youngest]
        return np.where(ages < starts[:, None], sizes, 0)[:, :-1]

    duration = np.clip(np.minimum(ages[1:], starts[:, None]) - ages[:-1], 0, None)
    loss = rate("death") + settings.removal * rate("sampling")
    steps = Steps(duration, rate("birth"), loss, event("mass_extinction"), event("burst"))
    rng = np.random.default_rng(seed)
    species, time_lived = surviving_histories(rng, steps, 2 if settings.start == "crown" else 1)
    finished = species[:, 0] > 0

    bin_edges = even[::_STEPS_IN_BIN]
    expected = (time_lived * rate("sampling"))[finished, : np.searchsorted(ages, even[-1])]
    expected = np.add.reduceat(expected, np.searchsorted(ages, bin_edges[:-1]), axis=1)
    observed = np.histogram(tree.ages[np.isin(tree.kinds, [Kind.SERIAL, Kind.ANCESTOR])], bin_edges)
    shown = ages <= even[-1]
    return Diversity(
        ages[shown],
        np.where(ages <= starts[:, None], species, 0)[finished][:, shown],
        bin_edges,
        rng.poisson(np.minimum(expected, MOST_SPECIES)),
        observed[0] / np.size(tree.root_age),
        int(np.count_nonzero(~finished)),
    )


def surviving_histories(
    rng: np.random.Generator, steps: Steps, lineages: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, the first history that survives: its size at each edge, and the lineage-time
    in each step. Zeros where none did."""
    draws, count = steps.duration.shape
    species, time_lived = np.zeros((draws, count + 1)), np.zeros((draws, count))
    extinction, ratio = _transition(steps)
    for _ in range(_ROUNDS):
        if not (waiting := np.flatnonzero(species[:, 0] == 0)).size:
            break
        draw = np.repeat(waiting, max(1, _HISTORIES_AT_ONCE // waiting.size))
        after, before = np.zeros((count + 1, draw.size)), np.zeros((count, draw.size))
        after[-1] = lineages
        alive, size = np.arange(draw.size), np.full(draw.size, lineages)
        for step in reversed(range(count)):
            at = draw[alive], step
            size = rng.binomial(size, 1 - extinction[at])
            # A negative binomial, as a Poisson whose mean can be capped.
            mean = rng.gamma(size) * ratio[at]
            size += rng.poisson(np.minimum(mean, MOST_SPECIES))
            before[step, alive] = size = np.minimum(size, int(MOST_SPECIES))
            size = rng.binomial(size, 1 - steps.killed[at])
            after[step, alive] = size = size + rng.binomial(size, steps.burst[at])
            alive, size = alive[size > 0], size[size > 0]
        done, first = np.unique(draw[alive], return_index=True)
        species[done] = after[:, alive[first]].T
        time_lived[done] = (after[1:] + before)[:, alive[first]].T / 2 * steps.duration[done]
    return species, time_lived


def _transition(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """A lineage's chance to die out in a step and, if not, its mean gain (Kendall 1948)."""
    net = steps.birth - steps.loss
    grown = np.expm1(np.minimum(net * steps.duration, 100))
    spread = np.where(net == 0, steps.duration, grown / np.where(net == 0, 1, net))
    gain = steps.birth * spread
    return np.clip(steps.loss * spread / (1 + gain), 0, 1), gain
