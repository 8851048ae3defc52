"""Where the panels' edges lie: a fixed mesh for most rates, and a refined one for the rest."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.trees.tree import Array, array_module

# High turnover makes the present a sharp corner, and decaying rates the start.
OVER_A_TREE = np.array([0, 1, 2, 4, 8, 16, 24, 32, 40, 48, 56, 60, 62]) / 64
OVER_A_STEM = np.array([1, 2, 4, 8, 12, 14]) / 16
_EVENTS = ("mass_extinction", "burst", "mass_sampling", "mass_removal")


def edges_between(young: Array, old: Array, shares: np.ndarray, cuts: Array) -> Array:
    """These shares of a stretch of time, its old end, and the cuts, moved onto it if outside."""
    xp = array_module(young, old, cuts)
    cuts = xp.where(cuts < old, xp.where(cuts > young, cuts, young), old)
    even = young + (old - young) * shares.astype(cuts.dtype)
    # Among equal edges a break comes first, because its events go to the first.
    return xp.sort(xp.concatenate([cuts, even, xp.reshape(old, 1)]), stable=True)


def panel_of_breaks(parameters: Parameters, edges: Array) -> Array:
    """The panel that ends at each break; the last, for a break that the process never meets."""
    return jnp.searchsorted(edges[1:-1], parameters.breaks, side="left")


def on_panels(parameters: Parameters, edges: Array) -> Parameters:
    """The same events, with every edge as a break."""
    panel, met = panel_of_breaks(parameters, edges), parameters.breaks < parameters.age

    def spread(chance: Array | None) -> Array | None:
        if chance is None:
            return None
        none = jnp.zeros(len(edges) - 2, edges.dtype)
        return none.at[panel].add(jnp.where(met, chance, 0), mode="drop")

    events = {name: spread(getattr(parameters, name)) for name in _EVENTS}
    return parameters._replace(breaks=edges[1:-1], **events)


def refine(
    error: Callable[[Array, Array], Array], edges: Array, budget: Array, spare: int
) -> tuple[Array, Array, Array]:
    """Halve panels until each one's error is its share of the budget, marching from the present.

    Args:
        error: Of the panel between two ages. It must not carry derivatives.
        spare: How many panels may be added. Those not needed have no width.

    Returns:
        The new edges, whether they reach the start, and the share of the spare panels in use.
    """
    panels, fixed = len(edges) - 1, lax.stop_gradient(edges)
    room, smallest = panels + spare, 16 * jnp.finfo(edges.dtype).eps

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, panel, done, size, whole, parts = state
        young, width, reached = fixed[panel], fixed[panel + 1] - fixed[panel], done + size
        is_last = reached == 1
        old = jnp.where(is_last, fixed[panel + 1], young + width * reached)
        fits = (error(young + width * done, old) <= budget / room) | (size <= smallest)
        reached = jnp.where(is_last, 0, reached)
        whole, parts = whole.at[count].set(panel + is_last), parts.at[count].set(reached)
        wider = jnp.where(is_last, 1, jnp.where(reached % (2 * size) == 0, 2 * size, size))
        done, size = jnp.where(fits, reached, done), jnp.where(fits, wider, size / 2)
        return count + fits, panel + (fits & is_last), done, size, whole, parts

    zero, parts = jnp.zeros((), jnp.int32), jnp.zeros(room, edges.dtype)
    state = zero, zero, parts[0], parts[0] + 1, jnp.full(room, panels, jnp.int32), parts
    count, panel, _, _, whole, parts = lax.while_loop(
        lambda state: (state[0] < room) & (state[1] < panels), attempt, state
    )
    widths = jnp.diff(edges, append=edges[-1:])
    finer = jnp.concatenate([edges[:1], edges[whole] + parts * widths[whole]])
    return finer, panel == panels, (count - panels) / spare
