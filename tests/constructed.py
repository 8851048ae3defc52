"""Results with draws chosen by hand, so that a test knows what they should say."""

import numpy as np
import xarray as xr

from jaxbd.inference.result import FORMAT_VERSION, from_groups, tree_variables
from jaxbd.trees.tree import Tree

TREE = Tree.from_branching_times([100.0, 70.0, 40.0, 10.0])
HORSESHOE = {"prior": "hsmrf", "zeta": 0.0021}


def constructed(*, tree=TREE, events=None, attrs=None, prior=HORSESHOE, **rates):
    """Two chains. Each rate has shape (draws,) or (draws, epochs); equal epochs span the tree."""
    variables, coords = {}, {}
    for name, draws in rates.items():
        draws = np.reshape(draws, (2, -1, *np.shape(draws)[1:]))
        if draws.ndim == 2:
            variables[name] = xr.Variable(("chain", "draw"), draws)
            continue
        variables[name] = xr.Variable(("chain", "draw", "age"), draws, prior)
        edges = np.linspace(0, np.max(tree.root_age), draws.shape[-1] + 1)
        coords["age"] = (edges[1:] + edges[:-1]) / 2
        coords |= {"age_young": ("age", edges[:-1]), "age_old": ("age", edges[1:])}
    if events is not None:
        breaks = events.shape[-1]
        coords["break_age"] = np.linspace(0, np.max(tree.root_age), breaks + 2)[1:-1]
        variables["mass_extinction"] = xr.Variable(
            ("chain", "draw", "break_age"),
            events.reshape(2, -1, breaks),
            {"prior": "mass_extinctions", "expected": 0.5},
        )
    posterior = xr.Dataset(variables, coords)
    count = 2 * posterior.sizes["draw"]
    posterior.attrs = {
        "format_version": FORMAT_VERSION,
        "converged": 1,
        "max_rhat": 1.001,
        "min_ess_bulk": float(count),
        "min_ess_tail": float(count),
        "cpu_seconds": 1.0,
        "compile_seconds": 1.0,
    } | (attrs or {})
    observed = xr.Dataset(tree_variables("tree", tree))
    return from_groups({"posterior": posterior, "observed_data": observed})


def steps(*levels, noise=0.02, draws=1000, seed=0):
    """Draws of 100 rates, from pairs of (epochs, rate) that run back from the present."""
    path = np.repeat(levels[1::2], levels[::2])
    assert path.size == 100
    return path * np.exp(np.random.default_rng(seed).normal(0, noise, (draws, 100)))
