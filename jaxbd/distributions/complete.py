"""Complete trees from an `EpisodicBirthDeath`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxbd.distributions.simulation import design_of, flat_parameters
from jaxbd.errors import InputError
from jaxbd.processes.episodic.forward import simulate_forward
from jaxbd.trees.complete import CompleteTree
from jaxbd.trees.tree import is_traced


def simulate_complete(
    process: Any, sample_shape: tuple[int, ...] = (), *, seed: int = 0
) -> CompleteTree:
    """Run an `EpisodicBirthDeath` forwards in time, keeping extinct and unsampled lineages.

    Clades are started until one meets the process's condition. The cost follows the complete tree,
    so use `process.sample` if only the sampled tree is needed.

    Returns:
        Trees of shape `sample_shape + process.batch_shape`.
    """
    parameters, design = flat_parameters(process, float), design_of(process)
    if is_traced(parameters):
        raise InputError("Complete trees are simulated on the host, outside jit and vmap.")
    if design.unseen or design.unknown_origin:
        raise InputError(
            "Complete trees do not support diversified_from or start='unknown'. Use process.sample."
        )
    shape = (*np.atleast_1d(np.asarray(sample_shape, int)).tolist(), *process.batch_shape)
    if min(shape, default=1) < 1:
        raise InputError(f"sample_shape={sample_shape} asks for no trees.")
    rows = np.arange(math.prod(shape)) % len(parameters.age)

    def each_tree(values: np.ndarray | None) -> np.ndarray:
        values = np.zeros_like(parameters.birth[:1]) if values is None else values
        # One process may have thousands of epochs, which are not worth a copy for each tree.
        shared = len(values) == 1
        return np.broadcast_to(values, rows.shape + values.shape[1:]) if shared else values[rows]

    return simulate_forward(
        {name: each_tree(values) for name, values in parameters._asdict().items()},
        shape,
        np.random.default_rng(seed),
        lineages=design.lineages,
        condition=design.condition if design.tips is None else "tips",
        tips=design.tips,
    )
