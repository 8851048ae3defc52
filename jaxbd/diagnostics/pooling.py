"""Fits to several trees as one result, in which each tree contributes its own chains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.inference.result import from_groups, groups

_WORST: dict[str, Any] = {
    "converged": min,
    "max_rhat": np.max,
    "min_ess_bulk": np.min,
    "min_ess_tail": np.min,
}
_PADDING = {"tree_parents": -1}


def tree_count(result: Any) -> int:
    return int(posterior_of(result).attrs.get("pooled_trees", 1))


def pool(results: Sequence[Any]) -> Any:
    """Join fits that share their epochs. Longer runs are thinned, so that trees weigh the same.

    Chains of different trees need not agree, so the pool's diagnostics are the worst of its parts'.
    """
    if len(results) == 1:
        return results[0]
    parts = [groups(result) for result in results]
    fewest = min(part["posterior"].sizes["draw"] for part in parts)
    pooled = {"observed_data": _stack_trees([part["observed_data"] for part in parts])}
    for name, first in parts[0].items():
        if "draw" in first.sizes:
            thinned = [_thin(part[name], fewest) for part in parts]
            joined = xr.concat(thinned, "chain", coords="minimal", join="exact", compat="override")
            tree = np.repeat(np.arange(len(parts)), first.sizes["chain"])
            pooled[name] = joined.assign_coords(chain=np.arange(tree.size), tree=("chain", tree))
    attrs = [part["posterior"].attrs for part in parts]
    pooled["posterior"].attrs.update(
        {key: worst([each[key] for each in attrs]) for key, worst in _WORST.items()},
        **{key: sum(each[key] for each in attrs) for key in attrs[0] if key.endswith("_seconds")},
        pooled_trees=len(parts),
    )
    return from_groups(pooled)


def split_pooled(result: Any) -> list[Any]:
    """One result for each tree of a pool. They keep the pool's attributes."""
    if (count := tree_count(result)) == 1:
        return [result]
    whole, singles = groups(result), []
    for index in range(count):
        single = {
            name: group.isel(chain=group["tree"].values == index).drop_vars("tree")
            for name, group in whole.items()
            if "chain" in group.sizes
        }
        single["posterior"] = single["posterior"].assign_attrs(pooled_trees=1)
        observed = whole["observed_data"].isel(pooled_tree=index)
        nodes = observed["tree_kinds"]
        single["observed_data"] = observed.isel({nodes.dims[0]: nodes.values != 0})
        singles.append(from_groups(single))
    return singles


def _thin(group: xr.Dataset, draws: int) -> xr.Dataset:
    kept = np.arange(draws) * group.sizes["draw"] // draws
    return group.isel(draw=kept).assign_coords(draw=np.arange(draws))


def _stack_trees(observed: Sequence[xr.Dataset]) -> xr.Dataset:
    size = max(each["tree_ages"].size for each in observed)
    stacked = {}
    for name, first in observed[0].data_vars.items():
        arrays = [each[name].values for each in observed]
        if first.ndim:
            fill = _PADDING.get(str(name), 0)
            arrays = [np.pad(a, (0, size - len(a)), constant_values=fill) for a in arrays]
        stacked[name] = xr.Variable(("pooled_tree", *first.dims), np.stack(arrays), first.attrs)
    return xr.Dataset(stacked, attrs=observed[0].attrs)
