"""A warning for densities that float32 cannot hold. `benchmarks/rounding.py` measures the error."""

import warnings

import jax
import numpy as np

from jaxbd.trees.tree import Tree, is_traced

ERROR_PER_TIP, ERROR_PER_LETTER = 3e-6, 3e-8
TOLERABLE = 0.1
"""In a log density. It is about a tenth of a posterior density's height."""


def checked_for_tree(density: jax.Array, tree: Tree) -> jax.Array:
    """The density as it is. A traced tree counts as filling its arrays."""
    if density.dtype == np.float32:
        nodes = tree.kinds.shape[-1] if is_traced(tree) else np.count_nonzero(tree.kinds, -1)
        _warn(ERROR_PER_TIP * np.max(nodes, initial=0) / 2, "tree")
    return density


def checked_for_letters(density: jax.Array, letters: int) -> jax.Array:
    if density.dtype == np.float32:
        _warn(ERROR_PER_LETTER * letters, "alignment")
    return density


def _warn(error: float, data: str) -> None:
    if error > TOLERABLE:
        warnings.warn(
            f"In float32 the log density of this {data} can be off by {error:.1g}, which "
            "distorts a posterior. Use float64: precision='float64' in jaxbd.sample, and elsewhere "
            "jax.config.update('jax_enable_x64', True) and float64 rates.",
            stacklevel=4,
        )
