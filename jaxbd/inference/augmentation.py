"""The E step: weighted complete trees for a reconstructed one, drawn in blocks under `vmap`."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxbd.distributions.diversity_scoring import Settings, branching_ages
from jaxbd.errors import InputError
from jaxbd.inference.tempering import effective_size
from jaxbd.processes.diversity.augment import Augmented, History, augment, log_complete, make_guide
from jaxbd.processes.diversity.hidden import Cells
from jaxbd.processes.diversity.rates import round_up
from jaxbd.processes.program import Program, trace
from jaxbd.trees.tree import Array, Tree

BLOCK = 128
MOST_STEPS = 1 << 14


class Augmenter:
    """Use it with float64 switched on.

    Args:
        rates: From a vector of parameters, the age, the number of species and their phylogenetic
            diversity to a birth and a death rate.
    """

    def __init__(
        self,
        rates: Callable[..., tuple[Array, Array]],
        size: int,
        tree: Tree,
        age: float,
        settings: Settings,
        random: np.random.Generator,
    ) -> None:
        self._rates, self._random = trace(rates, np.zeros(size), *np.zeros(3)), random
        branchings, tips = branching_ages(tree, settings.lineages), int(tree.num_tips)
        self.cells = Cells.of(branchings[: tips - settings.lineages], age, settings.lineages)
        self._sampling = np.float64(settings.lowest_rho), np.float64(settings.missing)
        self._states = settings.states(tips) // 2
        self._slots, self._steps = (
            self._states // 2,
            round_up(len(self.cells.old) + 1.5 * self._states),
        )
        self._compiled: dict[Any, Any] = {}
        self.compile_seconds = 0.0

    def draw(self, parameters: np.ndarray, effective: float, most: int) -> Sample:
        """Enough complete trees to be worth this many unweighted ones, but no more than `most`."""
        sample, count = Sample(self, [], np.zeros(0)), effective
        log_weights = np.zeros(0)
        while True:
            blocks = [self._block(parameters) for _ in range(int(np.ceil(count / BLOCK)))]
            offsets = np.concatenate([block.log_offset for block in blocks])
            new = Sample(self, [block.history for block in blocks], offsets)
            log_weights = np.append(log_weights, new.weigh(parameters)[0])
            histories = sample.histories + new.histories
            sample = Sample(self, histories, np.append(sample.log_offsets, offsets))
            worth, drawn = effective_size(log_weights), len(log_weights)
            if worth >= effective or drawn >= most:
                return sample
            count = min(drawn * (1.1 * effective / max(worth, 1) - 1), 3 * drawn, most - drawn)

    def densities(self, parameters: np.ndarray, histories: History) -> tuple[Array, Array]:
        return self._run(_densities, self._rates, parameters, histories)

    def hessians(self, parameters: np.ndarray, histories: History) -> Array:
        return self._run(_hessians, self._rates, parameters, histories)

    def _block(self, parameters: np.ndarray) -> Augmented:
        """A tree that finds no room is drawn again, from the same random numbers, with more."""
        seed = self._random.integers(2**63)
        while True:
            uniforms = np.random.default_rng(seed).random((self._steps, BLOCK, 3))
            given = self._rates, parameters, self.cells, *self._sampling, uniforms
            block = self._run(_augment, *given, states=self._states, slots=self._slots)
            if not (np.any(block.out_of_slots) or np.any(block.out_of_steps)):
                return block
            self._slots *= 1 + bool(np.any(block.out_of_slots))
            self._steps *= 1 + bool(np.any(block.out_of_steps))
            if max(self._steps, self._slots) > MOST_STEPS:
                raise InputError(
                    f"A complete tree has more than {MOST_STEPS:,} events, which is too many to "
                    "weigh. Check that the rates and the ages are in the same unit of time."
                )

    def _run(self, function: Any, *args: Any, **sizes: int) -> Any:
        key = function, np.shape(jax.tree.leaves(args)[-1]), *sizes.values()
        if key not in self._compiled:
            began = time.process_time()
            self._compiled[key] = function.lower(*args, **sizes).compile()
            self.compile_seconds += time.process_time() - began
        return self._compiled[key](*args)


class Sample(NamedTuple):
    """Complete trees from one proposal. They can be weighed for any parameters."""

    source: Augmenter
    histories: list[History]
    log_offsets: np.ndarray

    def densities(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each complete tree's log density, and its gradient; 0 where the density is."""
        parts = [self.source.densities(parameters, block) for block in self.histories]
        values, grads = map(np.concatenate, zip(*parts, strict=True))
        possible = np.isfinite(values + grads.sum(1) + self.log_offsets)
        return np.where(possible, values, -np.inf), np.where(possible[:, None], grads, 0)

    def hessians(self, parameters: np.ndarray) -> np.ndarray:
        """Differences of the gradient will not do: a maximum often lies on a kink."""
        return np.concatenate([self.source.hessians(parameters, h) for h in self.histories])

    def weigh(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log importance weights, and their gradients."""
        values, grads = self.densities(parameters)
        return values + np.where(values > -np.inf, self.log_offsets, 0), grads

    def log_likelihood(self, parameters: np.ndarray) -> tuple[float, float]:
        """The log of the mean weight, and its standard error."""
        log_weights = self.weigh(parameters)[0]
        variance = 1 / max(effective_size(log_weights), 1) - 1 / len(log_weights)
        return logsumexp(log_weights) - np.log(len(log_weights)), max(variance, 0) ** 0.5

    def species(self, rows: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """How many species these complete trees had just before each age."""
        blocks = {i: jax.device_get(self.histories[i]) for i in np.unique(rows // BLOCK)}
        return np.array(
            [
                blocks[i].species[j, np.searchsorted(-blocks[i].young[j], -ages)]
                for i, j in zip(*np.divmod(rows, BLOCK), strict=True)
            ],
            int,
        )


@partial(jax.jit, static_argnames=("states", "slots"))
def _augment(
    rates: Program,
    parameters: Array,
    cells: Cells,
    rho: Array,
    missing: Array,
    uniforms: Array,
    *,
    states: int,
    slots: int,
) -> Augmented:
    bound = partial(rates, parameters)
    guide = make_guide(bound, cells, rho, missing, states)
    return jax.vmap(lambda u: augment(u, bound, cells, guide, rho, missing, slots=slots), 1)(
        uniforms
    )


def _log_density(rates: Program, parameters: Array, history: History) -> Array:
    return log_complete(partial(rates, parameters), history)


_densities = jax.jit(jax.vmap(jax.value_and_grad(_log_density, 1), (None, None, 0)))
_hessians = jax.jit(jax.vmap(jax.hessian(_log_density, 1), (None, None, 0)))
