"""BlackJAX's NUTS on the model as written, with the interface of `FieldSampler`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import lax

from jaxbd.inference.iteration import CHUNK
from jaxbd.inference.start import new_key, starting_states
from jaxbd.inference.target import Target
from jaxbd.inference.workers import Workers
from jaxbd.trees.tree import Array

ACCEPTANCE = 0.9


class _Chunk(NamedTuple):
    sites: dict[str, Array]
    stats: dict[str, Array]


def _logdensity(target: Target) -> Callable[[Array], Array]:
    return lambda position: target.logdensity(position, jnp.zeros(0))


@cache
def _adaptation(steps: int) -> Callable[..., Any]:
    def adapt(target: Target, position: Array, key: Array) -> tuple[Array, dict[str, Array]]:
        windows = blackjax.window_adaptation(
            blackjax.nuts,
            _logdensity(target),
            target_acceptance_rate=ACCEPTANCE,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        (state, tuned), _ = windows.run(jax.random.wrap_key_data(key), position, steps)
        return state.position, {name: tuned[name] for name in ("step_size", "inverse_mass_matrix")}

    return adapt


def _chunk(
    target: Target, position: Array, key: Array, tuned: dict[str, Array]
) -> tuple[Array, _Chunk]:
    nuts, prior = blackjax.nuts(_logdensity(target), **tuned), target.field_prior

    def step(state: Any, key: Array) -> tuple[Any, _Chunk]:
        state, info = nuts.step(key, state)
        sites = target.sites(state.position, prior.unit, prior.jump, jnp.zeros(0))
        stats = {"diverging": info.is_divergent, "acceptance_rate": info.acceptance_rate}
        return state, _Chunk(sites, stats)

    state, chunk = lax.scan(
        step, nuts.init(position), jax.random.split(jax.random.wrap_key_data(key), CHUNK)
    )
    return state.position, chunk


class NutsSampler:
    default_warmup = 1000
    default_max_draws = 20_000
    changing = "_positions", "_seeds", "_tuned"

    def __init__(
        self, targets: Sequence[Target], chains: int, seed: np.random.Generator, workers: Workers
    ) -> None:
        self._targets, self._workers = [t for t in targets for _ in range(chains)], workers
        self._seeds = seed.spawn(len(self._targets))
        self._tuned: list[Any] = [None] * len(self._targets)
        self._positions = [s.position for s in starting_states(self._targets, self._seeds, workers)]

    def warm_up(self, iterations: int, report: Callable[[int], None]) -> None:
        results = self._workers.map(_adaptation(iterations), self._calls())
        self._positions, self._tuned = map(list, zip(*results, strict=True))
        report(iterations)

    def draw(self) -> list[_Chunk]:
        calls = [(*call, tuned) for call, tuned in zip(self._calls(), self._tuned, strict=True)]
        self._positions, chunks = map(list, zip(*self._workers.map(_chunk, calls), strict=True))
        return chunks

    def keep(self, targets: Sequence[bool]) -> None:
        """Go on with these targets alone."""
        chosen = np.repeat(targets, len(self._targets) // len(targets))
        for name in "_targets", *self.changing:
            setattr(self, name, list(compress(getattr(self, name), chosen)))

    def _calls(self) -> list[tuple[Any, ...]]:
        return list(zip(self._targets, self._positions, map(new_key, self._seeds), strict=True))
