"""The groups of a result of `jaxbd fit --traits`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from string import ascii_uppercase

import numpy as np
import xarray as xr

from jaxbd.formats.traits import Traits
from jaxbd.inference.maximize import Maximum
from jaxbd.models.traits import TraitSettings, trait_process
from jaxbd.trees.tree import Tree

_MOST_GROWTH_DRAWS = 500


def _axes(settings: TraitSettings, tree: Tree) -> dict[str, list[str]]:
    labels = list(tree.state_names or ())
    return {
        "hidden_class": list(ascii_uppercase[: settings.classes]),
        "state": labels,
        "change": [f"{labels[first]} to {labels[second]}" for first, second in settings.changes],
    }


def labelled(posterior: xr.Dataset, settings: TraitSettings, tree: Tree) -> xr.Dataset:
    """With states as coordinates, and an axis of hidden classes only if there are some."""
    if "birth" not in posterior:
        return posterior
    dims = {"birth": ("hidden_class", "state"), "transition": ("change",)}
    dims |= {"death": dims["birth"], "switching": (), "sampling": ()}
    variables = {
        name: (("chain", "draw", *own), posterior[name].values)
        for name, own in dims.items()
        if name in posterior
    }
    coordinates = {"chain": posterior["chain"], "draw": posterior["draw"], **_axes(settings, tree)}
    result = xr.Dataset(variables, coordinates, posterior.attrs)
    return result.squeeze("hidden_class", drop=True) if settings.classes == 1 else result


def rates(
    draws: Mapping[str, np.ndarray], maximum: Maximum | None, settings: TraitSettings, tree: Tree
) -> xr.Dataset:
    """A row for each rate: the median or the maximum, with a 95% interval where there is one."""
    axes, count = _axes(settings, tree), len(draws["birth"])
    chosen = np.linspace(0, count - 1, min(count, _MOST_GROWTH_DRAWS)).astype(int)
    processes = (
        trait_process(tree, settings, {n: v[at] for n, v in draws.items()}) for at in chosen
    )
    values = {name: draws[name] for name in ("birth", "death")}
    values["birth_minus_death"] = draws["birth"] - draws["death"]
    values |= {n: draws[n] for n in ("transition", "switching", "sampling") if n in draws}
    values["growth_rate"] = np.array([process.growth_rate() for process in processes])
    texts, numbers = [], []
    for name, own in values.items():
        for at in np.ndindex(own.shape[1:]):
            state = axes["change" if name == "transition" else "state"][at[-1]] if at else ""
            hidden = axes["hidden_class"][at[0]] if len(at) == 2 and settings.classes > 1 else ""
            texts.append((name, state, hidden))
            if maximum is None:
                numbers.append(np.quantile(own[(slice(None), *at)], [0.5, 0.025, 0.975]))
            else:
                ends = maximum.intervals[name][at] if name in maximum.parameters else [np.nan] * 2
                numbers.append(np.append(own[(0, *at)], ends))
    columns = ("rate", "state", "hidden_class", "estimate", "low", "high")
    table = *np.array(texts).T, *np.array(numbers).T
    return xr.Dataset({name: ("row", each) for name, each in zip(columns, table, strict=True)})


def ancestors(tree: Tree, chances: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"probability": (("node", "state"), chances)},
        {
            "state": list(tree.state_names or ()),
            "name": ("node", list(tree.names or ())),
            "age": ("node", tree.ages),
            "parent": ("node", tree.parents),
        },
    )


def models(maxima: Mapping[str, Maximum], by_state: Sequence[bool]) -> xr.Dataset:
    columns = ("log_likelihood", "num_parameters", "aic", "converged")
    variables = {name: [1 * getattr(each, name) for each in maxima.values()] for name in columns}
    variables["depends_on_trait"] = list(map(int, by_state))
    return xr.Dataset(
        {n: ("model", each) for n, each in variables.items()}, {"model": list(maxima)}
    )


def unmatched(data: Traits) -> xr.Dataset:
    names = np.array(data.only_in_tree + data.only_in_table, str)
    places = np.repeat(["tree", "table"], [len(data.only_in_tree), len(data.only_in_table)])
    return xr.Dataset({"name": ("taxon", names), "only_in": ("taxon", places)})


def described(settings: TraitSettings, tree: Tree, method: str) -> str:
    """The model's settings in words, as JSON."""
    labels, root = tree.state_names or (), settings.root

    def by_state(values: Sequence[float]) -> str:
        return ", ".join(
            f"{label}: {value:.6g}" for label, value in zip(labels, values, strict=True)
        )

    words = {}
    for name, prior in settings.priors.items():
        is_idle = method == "ml" and prior.family not in ("fixed", "uniform")
        words[name] = f"fixed at {prior}" if prior.is_fixed else "free" if is_idle else str(prior)
    words["changes"] = "; ".join(_axes(settings, tree)["change"])
    if settings.classes > 1:
        words["hidden classes"] = f"{settings.classes}, with one rate of switching"
    if "sampling" in settings.priors:
        words["removal"] = f"{settings.removal:g}"
    words["rho"] = by_state(settings.rho)
    words["root"] = labels[root] if isinstance(root, int) else root
    if isinstance(root, tuple):
        words["root"] = by_state(root)
    if method == "abc":
        return json.dumps(words | {"start": "one lineage, grown to the tree's number of samples"})
    return json.dumps(words | {"start": settings.start, "condition": settings.condition})
