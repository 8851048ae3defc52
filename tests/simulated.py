"""Processes and comparisons that the simulators' quick tests and their validation share."""

import jax
import numpy as np
from scipy import stats

from jaxbd.trees.nodes import Nodes
from jaxbd.trees.statistics import tree_statistics

# Epoch 1 is critical and has no serial sampling; the youngest break has every event at once.
RATES = {"birth": [1, 0.5, 1.5, 1], "death": [0.5, 0.5, 1, 0.2], "rho": 0.4}
GRID = {"age": 2.0, "breaks": [0.5, 1, 1.5]}
EVENTS = {
    "serial sampling": {"sampling": [0.2, 0, 0.5, 0.3], "removal": 0.3},
    "mass extinction": {"mass_extinction": [0.3, 0, 0.4]},
    "burst": {"burst": [0.3, 0.5, 0]},
    "mass sampling": {"mass_sampling": [0.4, 0, 0.3], "mass_removal": [0.3, 0, 0.6]},
}
EVERYTHING = RATES | GRID | {name: v for event in EVENTS.values() for name, v in event.items()}


def features(trees):
    """The tree statistics, and some that tell left from right and count nodes on breaks."""
    values, nodes = tree_statistics(trees), Nodes(trees)
    is_left = ~nodes.is_root & nodes.is_branching[nodes.parent]
    sisters = np.flatnonzero(is_left)
    is_left[:] = False
    is_left[sisters[np.unique(nodes.parent[sisters], return_index=True)[1]]] = True
    for kind in (2, 3):
        values[f"left_{kind}"] = nodes.total(is_left * nodes.total_below(nodes.kind == kind))
    for kind in (1, 3, 4):
        on_break = (nodes.kind == kind) & np.isin(nodes.age, GRID["breaks"])
        values[f"on_break_{kind}"] = nodes.total(on_break)
    return {name: np.ravel(value) for name, value in values.items()}


def agreement(first, second):
    """The least p-value of the features' distributions and means, times the number of tests."""
    first, second, p_values = features(first), features(second), []
    for name in first:
        # Rounded, so that the same atom is the same number from either simulator.
        a, b = (np.nan_to_num(side[name], nan=-9).round(5) for side in (first, second))
        if a.var() + b.var() > 0:
            z = (a.mean() - b.mean()) / np.sqrt(a.var() / a.size + b.var() / b.size)
            p_values += [stats.ks_2samp(a, b, method="asymp").pvalue, 2 * stats.norm.sf(abs(z))]
    return min(1, min(p_values) * len(p_values))


def assert_well_formed(trees):
    assert not np.any(trees.overflow)
    for tree in jax.device_get(trees).unstack():
        if tree.kinds[0]:
            parents = tree.parents[1:]
            assert tree.parents[0] == -1 and tree.ages[0] <= tree.origin
            assert np.all((parents >= 0) & (parents < np.arange(1, len(tree.ages))))
            assert np.all(tree.ages[1:] <= tree.ages[parents]) and np.all(tree.ages >= 0)
            children = np.bincount(parents, minlength=len(tree.ages))
            assert np.array_equal(children, np.array([-1, 2, 0, 0, 1])[tree.kinds])
            assert np.all(tree.ages[tree.kinds == 2] == 0)
