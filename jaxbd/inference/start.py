"""Valid, dispersed starting points."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxbd.errors import InputError
from jaxbd.inference.iteration import BATCH, candidates, evaluate
from jaxbd.inference.kernels.state import State
from jaxbd.inference.target import Target, level_fields
from jaxbd.inference.workers import Workers

ROUNDS = 8
MOST_CLIMBS = 30
WORTH_CLIMBING = 20.0
"""Smaller gains in log density are left to the warm-up, which keeps the starts dispersed."""


def starting_states(
    targets: Sequence[Target], seeds: Sequence[np.random.Generator], workers: Workers
) -> list[State]:
    """For each chain, the best of its own batch of draws from the prior, with level fields.

    Later rounds serve chains that have none yet: they add draws from a box, for vague priors,
    and switch every event on, for trees that only an event explains.
    """
    states: dict[int, State] = {}
    for attempt in range(ROUNDS):
        from_prior = np.bool_(attempt % 2 == 0)
        events = [(attempt % 4 >= 2) * typical_events(target) for target in targets]
        calls = [
            (target, new_key(seed), from_prior) for target, seed in zip(targets, seeds, strict=True)
        ]
        positions = workers.map(candidates, calls)
        results = evaluate_all(workers, zip(targets, positions, events, strict=True))
        for i, (values, grads) in enumerate(results):
            valid = (
                np.isfinite(values) & np.isfinite(grads).all(1) & np.isfinite(positions[i]).all(1)
            )
            if i not in states and valid.any():
                best, prior = np.argmax(np.where(valid, values, -np.inf)), targets[i].field_prior
                local = np.ones(prior.unit.shape)
                scale = np.exp(seeds[i].normal(size=len(local)))
                states[i] = State(
                    positions[i][best], local, scale, events[i], values[best], grads[best]
                )
        if len(states) == len(targets):
            return _climb([states[i] for i in range(len(targets))], targets, seeds, workers)
    raise InputError(
        "The model gives the data zero probability, or no finite gradient, at every starting "
        "point tried. Check that it can produce the tree: sampled ancestors need removal below 1, "
        "every sample a positive sampling rate at its age, and the origin must precede the root."
    )


def _climb(
    states: list[State],
    targets: Sequence[Target],
    seeds: Sequence[np.random.Generator],
    workers: Workers,
) -> list[State]:
    """A vague prior can start a chain so far off that no warm-up would bring it in. Step uphill,
    with the fields kept level, for as long as that gains much."""
    for _ in range(MOST_CLIMBS):
        calls = [
            (target, state.position + _uphill_steps(state, target, seed), state.events)
            for target, state, seed in zip(targets, states, seeds, strict=True)
        ]
        climbed = False
        for i, (values, grads) in enumerate(evaluate_all(workers, calls)):
            best = np.argmax(np.where(np.isfinite(values + grads.sum(1)), values, -np.inf))
            if states[i].logdensity + WORTH_CLIMBING < values[best] < np.inf:
                climbed = True
                states[i] = states[i]._replace(
                    position=calls[i][1][best], logdensity=values[best], logdensity_grad=grads[best]
                )
        if not climbed:
            break
    return states


def _uphill_steps(state: State, target: Target, seed: np.random.Generator) -> np.ndarray:
    levels = level_fields(jax.device_get(target.field_prior))
    in_fields, others = np.split(state.logdensity_grad, [levels.size])
    slopes = np.append((in_fields.reshape(levels.shape) * levels).sum(1), others)
    lengths = np.geomspace(0.05, 8, BATCH)[:, None] * seed.integers(2, size=(BATCH, len(slopes)))
    of_levels, of_others = np.split(np.sign(slopes) * lengths, [len(levels)], axis=1)
    return np.hstack([(of_levels[..., None] * levels).reshape(BATCH, -1), of_others])


def evaluate_all(workers: Workers, calls: Iterable[tuple[Target, Any, Any]]) -> list[Any]:
    """`evaluate` for each chain. Either its positions or its events may be one for the batch."""

    def batch(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (BATCH, values.shape[-1]))

    return workers.map(evaluate, [(target, *map(batch, point)) for target, *point in calls])


def new_key(seed: np.random.Generator) -> np.ndarray:
    """The raw data of a JAX key, which can cross to the host and back."""
    return seed.integers(2**32, size=2, dtype=np.uint32)


def typical_events(target: Target) -> np.ndarray:
    """Every event on, at its prior mean."""
    alpha, beta = np.asarray(target.event_prior.alpha), np.asarray(target.event_prior.beta)
    return alpha / (alpha + beta)
