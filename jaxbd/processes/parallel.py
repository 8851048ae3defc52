"""Recursions over epochs in log(n) rounds, for accelerators, on which a long scan is slow.

A CPU is quicker in sequence, so each caller also keeps its own scan.
"""

from __future__ import annotations

import jax
from jax import lax

from jaxbd.processes.arithmetic import Number
from jaxbd.trees.tree import Array

Matrices = tuple[Number, Number, Number, Number]
"""The entries of 2 x 2 matrices, row by row. Each has an element for every epoch."""


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def linear(factor: Array, term: Array, *, reverse: bool = False) -> Array:
    """y[i] = factor[i] · y[i-1] + term[i] along the first axis, from y[-1] = 0."""

    def join(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] * first[0], then[0] * first[1] + then[1]

    factor = factor.reshape(factor.shape + (1,) * (term.ndim - factor.ndim))
    return lax.associative_scan(join, (factor, term), reverse=reverse)[1]


def running_products(matrices: Matrices, *, reverse: bool = False) -> Matrices:
    """M[i] ··· M[0] for non-negative matrices, each up to a factor that keeps it in range."""

    def join(first: Matrices, then: Matrices) -> Matrices:
        a, b, c, d = (
            then[row] * first[column] + then[row + 1] * first[column + 2]
            for row in (0, 2)
            for column in (0, 1)
        )
        size = lax.stop_gradient(a + b + c + d)
        return a / size, b / size, c / size, d / size

    return lax.associative_scan(join, matrices, reverse=reverse)
