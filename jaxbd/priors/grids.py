"""Rates on grids of their own, put on one grid."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbd.distributions.arguments import PER_BREAK, as_array, check_range
from jaxbd.errors import InputError
from jaxbd.trees.tree import Array, is_traced

MAX_EPOCHS = 100_000


def check_epochs(where: str, epochs: int) -> None:
    if epochs > MAX_EPOCHS:
        raise InputError(
            f"{where}: {epochs:,} epochs are over the limit of {MAX_EPOCHS:,}. Lower n."
        )


def merge_grids(**arguments: tuple[ArrayLike, ArrayLike]) -> dict[str, Array]:
    """Keyword arguments for `EpisodicBirthDeath` from `(values, breaks)` pairs on different grids.

    The result has each argument on the union of the breaks, and that union as `breaks`. A rate
    keeps its value across a break that is not its own, and an event has probability 0 there.

    Example:
        >>> merged = merge_grids(birth=([1.0, 2.0], [5.0]), death=([0.1, 0.2], [3.0]))
        >>> merged["breaks"].tolist(), merged["birth"].tolist()
        ([3.0, 5.0], [1.0, 1.0, 2.0])
    """
    grids = {}
    for name, (_, breaks) in arguments.items():
        if is_traced(breaks):
            raise InputError(f"The breaks of {name} must be fixed. Give them as a NumPy array.")
        grids[name] = np.ravel(as_array("breaks", breaks))
        check_range("breaks", grids[name])
    ages = np.sort(np.concatenate([[], *grids.values()]))
    # Grids made by different arithmetic meet only up to rounding.
    union = ages[np.diff(ages, prepend=0) > 1e-12 * ages]
    merged = {"breaks": union}
    for name, grid in grids.items():
        values = as_array(name, arguments[name][0])
        xp = jnp if is_traced(values) else np
        values, needed = xp.atleast_1d(values), len(grid) + (name not in PER_BREAK)
        if values.shape[-1] != needed:
            raise InputError(
                f"{name} has {values.shape[-1]} values, and its {len(grid)} breaks need {needed}."
            )
        own = np.isin(np.arange(len(union)), np.searchsorted(union, grid, side="right") - 1)
        passed = np.cumsum(own)
        if name in PER_BREAK:
            merged[name] = xp.where(own, values[..., passed - 1], 0)
        else:
            merged[name] = values[..., np.append(0, passed)]
    return merged
