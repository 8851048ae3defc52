"""Optax's L-BFGS from many starts under `vmap`, for an objective that the host evaluates.

The compiled step knows nothing of the objective, so all models share it. Steps are found by
bisection to the weak Wolfe conditions, which, unlike the strong ones, can be met at a kink or
beside a wall of zero likelihood (Lewis and Overton 2013).
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbd.trees.tree import Array

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(points, which climb each belongs to) -> values to maximise, and their gradients."""

LONGEST_STEP = 0.5
MOST_EVALUATIONS = 1000
_LBFGS = optax.scale_by_lbfgs(memory_size=10)


class Summits(NamedTuple):
    position: np.ndarray
    value: np.ndarray
    converged: np.ndarray


class _Climb(NamedTuple):
    position: Array
    loss: Array
    grad: Array
    direction: Array
    length: Array
    too_short: Array
    too_long: Array
    trials: Array
    memory: Any
    done: Array


class Climber:
    """It keeps count of the CPU seconds that went into compiling."""

    def __init__(self) -> None:
        self.compile_seconds = 0.0

    def __call__(self, objective: Objective, starts: np.ndarray, tolerance: float) -> Summits:
        """Each climb ends when its steps gain, and promise, less than `tolerance`."""
        count, size = starts.shape
        shape = max(16, 1 << (count - 1).bit_length()), -(-size // 8) * 8
        began = time.process_time()
        advance = _compiled(*shape)
        self.compile_seconds += time.process_time() - began
        trial, active = np.zeros(shape), np.arange(count)
        trial[:count, :size] = starts
        state = _initial(trial, done=np.arange(shape[0]) >= count)
        for _ in range(MOST_EVALUATIONS):
            values, grads = np.zeros(shape[0]), np.zeros(shape)
            values[active], grads[active, :size] = objective(trial[active, :size], active)
            state, trial = advance(state, -values, -grads, np.float64(tolerance))
            trial, active = np.asarray(trial), np.flatnonzero(~np.asarray(state.done))
            if not len(active):
                break
        position, loss, done = jax.device_get((state.position, state.loss, state.done))
        return Summits(position[:count, :size], -loss[:count], (done & (loss < np.inf))[:count])


def _initial(starts: np.ndarray, done: np.ndarray) -> _Climb:
    zero, far, none = np.zeros(len(starts)), np.full(len(starts), np.inf), np.zeros_like(starts)
    memory = jax.tree.map(
        lambda a: np.zeros((len(starts), *a.shape), a.dtype), jax.eval_shape(_LBFGS.init, starts[0])
    )
    return _Climb(starts, far, none, none, zero, zero, far, zero, memory, done)


@cache
def _compiled(count: int, size: int) -> Any:
    points, values = np.zeros((count, size)), np.zeros(count)
    example = _initial(points, values > 0), values, points, np.float64(0)
    return jax.jit(jax.vmap(_advance, (0, 0, 0, None))).lower(*example).compile()


def _choose(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def _advance(old: _Climb, loss: Array, grad: Array, tolerance: Array) -> tuple[_Climb, Array]:
    """Take in the loss at the last trial point, and give the next one."""
    first, slope = old.loss == jnp.inf, old.grad @ old.direction
    longest = LONGEST_STEP / jnp.abs(old.direction).max()
    finite = jnp.isfinite(loss + grad.sum())
    lower = finite & (loss <= old.loss + 1e-4 * old.length * slope)
    flatter = grad @ old.direction >= 0.9 * slope
    moves = lower & (first | flatter | (old.length >= longest) | (old.trials >= 8))

    short = jnp.where(lower, old.length, old.too_short)
    long = jnp.where(lower, old.too_long, old.length)
    parabola = -slope * old.length / (2 * (loss - old.loss - slope * old.length))
    share = jnp.where(finite & (short == 0), parabola.clip(0.1, 0.5), 0.5)
    length = jnp.where(
        long < jnp.inf, short + share * (long - short), (4 * short).clip(max=longest)
    )
    searching = old._replace(length=length, too_short=short, too_long=long, trials=old.trials + 1)
    stuck = ~moves & ~lower & ~(-slope * length > tolerance / 10)

    # A memory that has led nowhere, or that would lose its positive curvature, is dropped.
    forgets = stuck | ~(grad @ old.direction > slope)
    memory = _choose(forgets, _LBFGS.init(grad), old.memory)
    position, new_loss, grad = _choose(
        moves, (old.position + old.length * old.direction, loss, grad), old[:3]
    )
    uphill, memory = _LBFGS.update(grad, memory, position)
    length = jnp.minimum(1.0, LONGEST_STEP / jnp.abs(uphill).max())
    settled = (grad @ uphill < tolerance) & (old.loss - new_loss < tolerance)
    done = jnp.where(stuck, old.memory.count <= 1, settled | ~jnp.any(grad != 0))
    turned = _Climb(position, new_loss, grad, -uphill, length, 0.0, jnp.inf, 0.0, memory, done)

    new = _choose(old.done, old, _choose(moves | stuck, turned, searching))
    return new, new.position + new.length * new.direction
