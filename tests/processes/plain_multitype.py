"""The multitype density as the papers give it: an ODE solver on every branch."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from jaxbd.trees.tree import Kind


def plain_log_density(
    tree, birth, death, transition, sampling, removal, *, breaks, rho, root, age, start, condition
):
    """Rates have a last axis of epochs, and `birth` three of states. Every node may have states."""
    count, birth = len(rho), (birth + birth.swapaxes(1, 2)) / 2

    def carry(state, young, old, death=death, sampling=sampling):
        cuts = [young, *(b for b in breaks if young < b < old), old]
        for low, high in pairwise(cuts):
            epoch = np.searchsorted(breaks, low, side="right")
            b, d, q, s = (rate[..., epoch] for rate in (birth, death, transition, sampling))
            leaving = b.sum((1, 2)) + d + q.sum(1) + s

            def slope(_, state, b=b, d=d, q=q, leaving=leaving):
                e, p = state[:count], state[count:]
                return np.append(
                    d - leaving * e + q @ e + b @ e @ e, q @ p - leaving * p + 2 * b @ e @ p
                )

            if high > low:
                state = solve_ivp(slope, (low, high), state, "DOP853", rtol=1e-11, atol=1e-30).y[
                    :, -1
                ]
        return state

    def unseen(age, **rates):
        return carry(np.append(1 - rho, np.ones(count)), 0, age, **rates)[:count]

    def partial(node):
        epoch = np.searchsorted(breaks, own := tree.ages[node], side="right")
        below = [up(child, own) for child in np.flatnonzero(tree.parents == node)]
        found, kept = sampling[:, epoch], 1 - removal[:, epoch]
        match tree.kinds[node]:
            case Kind.BRANCHING:
                value = birth[..., epoch] @ below[0] @ below[1]
            case Kind.ANCESTOR:
                value = found * kept * below[0]
            case Kind.SERIAL:
                value = found * (1 - kept + kept * unseen(own))
            case _:
                value = rho
        return value * (tree.states[node] | ~tree.states[node].any())

    def up(node, old):
        value = partial(node)
        state = np.append(unseen(tree.ages[node]), value / value.max())
        return carry(state, tree.ages[node], old)[count:] * value.max()

    chance = np.ones(count)
    if condition == "sampled":
        chance = 1 - unseen(age)
    elif condition == "survival":
        chance = 1 - unseen(age, death=death + sampling * removal, sampling=0 * sampling)
    if start == "crown":
        chance = birth[..., np.searchsorted(breaks, age, side="right")] @ chance @ chance
    return np.log(root @ up(0, age) / (root @ chance))
