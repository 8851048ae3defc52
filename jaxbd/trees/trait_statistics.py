"""The summary statistics of He, Chan and Hautphenne for a tree with states, on the device."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.errors import InputError
from jaxbd.trees.tree import Array, Kind, Tree, is_traced

NLTT_POINTS = 100


def trait_statistics(
    tree: Tree, *, reducible: bool = False, gamma: float = 0.02
) -> dict[str, Array]:
    """Statistics of one tree for `jaxbd.abc`. Use `jax.vmap` for a batch.

    The manual's page on ABC defines each. The stem is left out, and a tip whose state is unknown
    or ambiguous counts for no state. A statistic that the tree does not define is NaN.

    Args:
        reducible: Give R1 and R2, which suit a state 0 that cannot be regained, in place of the
            proportions and the transition statistics.
        gamma: What the transition statistic adds to each node's age, in the tree's unit of time.
    """
    if not isinstance(tree, Tree) or tree.shape or tree.states is None:
        raise InputError(
            "trait_statistics takes one tree with states. Use tree.with_states, and jax.vmap for "
            "a batch."
        )
    if not is_traced(tree) and tree.overflow:
        raise InputError("The tree outgrew the simulator's capacity. Draw it with a larger one.")
    ages, kinds, states = jnp.asarray(tree.ages), jnp.asarray(tree.kinds), jnp.asarray(tree.states)
    parents, has_branch = jnp.maximum(tree.parents, 0), jnp.asarray(tree.parents) >= 0
    is_tip = (kinds == int(Kind.EXTANT)) | (kinds == int(Kind.SERIAL))
    is_branching, count = kinds == int(Kind.BRANCHING), states.shape[1]
    is_known = is_tip & (sum(states[:, at].astype(jnp.int32) for at in range(count)) == 1)
    own = jnp.column_stack([is_tip, states & is_known[:, None]]).astype(jnp.int32)
    below = _total_below(own, parents, has_branch)
    tips, branches = below[0, 0].astype(ages.dtype), ages[parents] - ages

    # Each of two sisters differs from half of their parent by half of their difference.
    is_sister = has_branch & is_branching[parents]
    gaps = jnp.where(is_sister[:, None], jnp.abs(2 * below - below[parents]), 0)
    balance = gaps.astype(ages.dtype).sum(0) / jnp.where(tips > 2, (tips - 1) * (tips - 2), jnp.nan)
    values = {
        "branch_length": _mean(branches, has_branch),
        "height": ages[0],
        "colless": balance[0],
    }
    values |= {f"balance_{at}": balance[1 + at] for at in range(count)}
    if reducible:
        values["height_with_0"] = jnp.where(below[0, 1] > 0, ages[0], jnp.nan)
        values["branch_length_above_0"] = _mean(branches, has_branch & (below[:, 1] > 0))
    else:
        known = jnp.asarray(sum(below[:, 1 + at] for at in range(count)), ages.dtype)
        values |= {f"proportion_{at}": below[0, 1 + at] / known[0] for at in range(count - 1)}
        for at in range(count):
            is_mixed = is_branching & (below[:, 1 + at] > 0)
            surprise = jnp.log(jnp.where(is_mixed, known / below[:, 1 + at], 1))
            values[f"transition_{at}"] = jnp.sum(surprise / (ages + gamma)) / tips
    return values | {"nltt": _lineages(ages, is_branching, is_tip) / tips}


def _mean(values: Array, chosen: Array) -> Array:
    return jnp.where(chosen, values, 0).sum() / chosen.astype(values.dtype).sum()


def _total_below(values: Array, parents: Array, has_branch: Array) -> Array:
    # Reading after the write, not before it, spares XLA a copy of the totals in each step.
    def pass_up(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        node = len(values) - 1 - step
        passed = jnp.where(has_branch[node], state[1], 0)
        totals = state[0].at[parents[node]].add(passed, mode="promise_in_bounds")
        return totals, totals[node - 1]

    return lax.fori_loop(0, len(values) - 1, pass_up, (values, values[-1]))[0]


def _lineages(ages: Array, is_branching: Array, is_tip: Array) -> Array:
    """The lineages at the middle of each of equal intervals from the root to the present."""
    first_after = jnp.ceil((1 - ages / ages[0]) * NLTT_POINTS - 0.5).astype(jnp.int32)
    gained = jnp.zeros(NLTT_POINTS + 1, ages.dtype)
    gained = gained.at[first_after].add(is_branching.astype(ages.dtype) - is_tip, mode="clip")
    return 1 + gained[:-1] @ np.tri(NLTT_POINTS, dtype=ages.dtype).T
