"""Results as ArviZ data, under either line of ArviZ, and their file format."""

from __future__ import annotations

import json
from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from jaxbd.errors import InputError
from jaxbd.formats.atomic import replacing
from jaxbd.trees.tree import Tree

FORMAT_VERSION = 1
_PER_NODE, _PER_TREE = ("ages", "parents", "kinds"), ("origin", "tolerance")

Result = Any
"""An `xarray.DataTree` under ArviZ 1.x, an `arviz.InferenceData` before it."""
Groups = dict[str, xr.Dataset]


def import_arviz() -> ModuleType:
    """ArviZ, on first use, because it is slow to import."""
    try:
        return import_module("arviz")
    except FileNotFoundError:
        # ArviZ 0.23 writes a daily stamp through one temporary file, so of two processes that
        # start together one can fail. The other has written the stamp by then.
        return import_module("arviz")


def groups(result: Result) -> Groups:
    if isinstance(result, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}


def from_groups(datasets: Mapping[str, xr.Dataset]) -> Result:
    if version("arviz").startswith("0."):
        arviz = import_arviz()
        # It leaves out a group without variables, as the `posterior` of a maximum is.
        result = arviz.InferenceData(**dict.fromkeys(datasets, xr.Dataset({"placeholder": 0})))
        for name, dataset in datasets.items():
            setattr(result, name, dataset)
        return result
    return xr.DataTree.from_dict(datasets)


def tree_variables(name: str, tree: Tree) -> dict[str, xr.Variable]:
    """An observed tree as the variables of a dataset."""
    batch = [f"{name}_dim_{i}" for i in range(len(tree.shape))]
    variables = {
        f"{name}_{part}": xr.Variable([*batch, f"{name}_node"], np.array(getattr(tree, part)))
        for part in _PER_NODE
    }
    for part in _PER_TREE:
        variables[f"{name}_{part}"] = xr.Variable(batch, np.full(tree.shape, getattr(tree, part)))
    variables[f"{name}_parents"].attrs["has_topology"] = int(tree.has_topology)
    if tree.states is not None:
        variables[f"{name}_states"] = xr.Variable(
            [*batch, f"{name}_node", f"{name}_state"],
            np.array(tree.states, np.int8),
            {"names": json.dumps(tree.state_names)},
        )
    return variables


def observed_trees(result: Result) -> dict[str, Tree]:
    data = groups(result).get("observed_data", xr.Dataset())
    trees = {}
    for name in (str(dim).removesuffix("_node") for dim in data.dims):
        if f"{name}_kinds" in data:
            parts: dict[str, Any] = {
                p: data[f"{name}_{p}"].values[()] for p in _PER_NODE + _PER_TREE
            }
            if (states := data.get(f"{name}_states")) is not None:
                names = json.loads(states.attrs["names"])
                parts |= {"states": states.values > 0, "state_names": names and tuple(names)}
            has_topology = bool(data[f"{name}_parents"].attrs["has_topology"])
            trees[name] = Tree(**parts, has_topology=has_topology)
    return trees


def save(result: Result, path: str | Path) -> None:
    """Write a netCDF file. An older one at that path stays whole until the new one is complete."""
    with replacing(path) as partial:
        xr.DataTree.from_dict(groups(result)).to_netcdf(partial, engine="h5netcdf")


def result_file(path: str | Path) -> Path:
    """A fit's folder stands for the result in it."""
    return Path(path) / "result.nc" if Path(path).is_dir() else Path(path)


def load(path: str | Path) -> Result:
    path = result_file(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a result.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as stored:
            datasets = groups(stored.load())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not a result. Give a result.nc.") from error
    stamp = datasets.get("posterior", xr.Dataset()).attrs.get("format_version")
    if stamp is None:
        raise InputError(f"{path} was not written by jaxbd. Give a result.nc from `jaxbd fit`.")
    if stamp > FORMAT_VERSION:
        raise InputError(f"{path} has format {stamp}, from a newer jaxbd. Upgrade jaxbd.")
    return from_groups(datasets)
