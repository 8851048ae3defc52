"""Valid, dispersed starting points."""

from collections.abc import Sequence

import numpy as np

from jaxbd.errors import InputError
from jaxbd.inference.iteration import candidates, evaluate
from jaxbd.inference.kernels.state import State
from jaxbd.inference.target import Target
from jaxbd.inference.workers import Workers

ROUNDS = 8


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
        events = [_events(target, on=attempt % 4 >= 2) for target in targets]
        calls = [
            (target, new_key(seed), from_prior) for target, seed in zip(targets, seeds, strict=True)
        ]
        positions = workers.map(candidates, calls)
        results = workers.map(evaluate, list(zip(targets, positions, events, strict=True)))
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
            return [states[i] for i in range(len(targets))]
    raise InputError(
        "The model gives the data zero probability, or no finite gradient, at every starting "
        "point tried. Check that it can produce the tree: sampled ancestors need removal below 1, "
        "every sample a positive sampling rate at its age, and the origin must precede the root."
    )


def new_key(seed: np.random.Generator) -> np.ndarray:
    """The raw data of a JAX key, which can cross to the host and back."""
    return seed.integers(2**32, size=2, dtype=np.uint32)


def _events(target: Target, *, on: bool) -> np.ndarray:
    alpha, beta = np.asarray(target.event_prior.alpha), np.asarray(target.event_prior.beta)
    return on * alpha / (alpha + beta)
