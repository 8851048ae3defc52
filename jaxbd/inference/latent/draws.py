"""Sampled trees as sites of a result, and back."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import sparse

from jaxbd.errors import InputError
from jaxbd.inference.result import groups
from jaxbd.trees.genealogy import LatentTree
from jaxbd.trees.nodes import Nodes
from jaxbd.trees.splits import Topologies
from jaxbd.trees.tree import Array, Kind, Tree

PER_NODE = ("ages", "parents", "kinds", "rows")


def tree_sites(site: str, tree: LatentTree) -> dict[str, Array]:
    parts = {part: getattr(tree, part) for part in (*PER_NODE, "origin", "root_age")}
    parts |= {"rows": tree.rows.astype(jnp.int32), "length": tree.genealogy.durations.sum()}
    parts["ancestors"] = tree.num_ancestors
    return {f"{site}_{part}": value for part, value in parts.items()}


def with_nodes(
    posterior: xr.Dataset, site: str, taxa: Iterable[str], rates: Iterable[str]
) -> xr.Dataset:
    """Give all that has a value for each node one dimension, and the samples their names."""
    names = [*(f"{site}_{part}" for part in PER_NODE), *rates]
    own = {n: xr.Variable(("chain", "draw", f"{site}_node"), posterior[n].values) for n in names}
    own[f"{site}_rows"].attrs["taxa"] = json.dumps(list(taxa))
    return posterior.drop_vars(names).assign(own).assign_attrs(latent_tree=site)


def as_batch(sites: Mapping[Any, Any], site: str) -> tuple[Tree, np.ndarray]:
    """The trees by chain and draw, and the sample at each node."""
    ages, parents, kinds, rows, origin = (
        np.asarray(sites[f"{site}_{part}"]) for part in (*PER_NODE, "origin")
    )
    return Tree(ages, parents, kinds, origin), rows


def posterior_trees(result: Any) -> list[list[Tree]]:
    """For each chain of a result of `jaxbd.sample`, the trees that it inferred, with their names.

    Pass them to `summarize_trees` or `tree_ess`, or one chain to `write_trees`.
    """
    posterior = groups(result).get("posterior", xr.Dataset())
    if not (site := posterior.attrs.get("latent_tree")):
        raise InputError("This result has no inferred tree. It needs a tree site without obs=.")
    batch, rows = as_batch(posterior, site)
    taxa = [*json.loads(posterior[f"{site}_rows"].attrs["taxa"]), ""]
    trees = [
        replace(tree, names=tuple(taxa[row] for row in own[: len(tree.ages)].tolist()))
        for tree, own in zip(batch.unstack(), rows.reshape(-1, rows.shape[-1]), strict=True)
    ]
    return [trees[first : first + rows.shape[1]] for first in range(0, len(trees), rows.shape[1])]


class Clades:
    """The clades of a batch of trees by chain and draw. That of a sampled ancestor includes it.

    Attributes:
        ages: For each tree, the age of each clade that it has.
        shares: Of the trees that have each clade.
    """

    def __init__(self, trees: Tree, rows: np.ndarray) -> None:
        nodes, rows = Nodes(trees), rows[trees.kinds != Kind.PADDING]
        # Sums of these are exact in floating point; two of them make a clash all but impossible.
        weights = np.random.default_rng(0).integers(2**36, size=(2, rows.max() + 1))
        first, second = (nodes.total_below(np.where(rows < 0, 0.0, each[rows])) for each in weights)
        inner = ~nodes.is_tip
        _, clade = np.unique((first + 1j * second)[inner], return_inverse=True)
        self.ages = sparse.csr_array((nodes.age[inner], (nodes.owner[inner], clade)))
        self.shares, self._chains = np.bincount(clade) / nodes.trees, trees.shape[0]

    def topologies(self) -> Topologies:
        """All chains end to end."""
        rows = np.split(self.ages.indices, self.ages.indptr[1:-1])
        seen: dict[bytes, int] = {}
        index = np.array([seen.setdefault(np.sort(row).tobytes(), len(seen)) for row in rows])
        holds = self.ages[np.unique(index, return_index=True)[1]] > 0
        return Topologies(holds.astype(np.int8), index)

    def by_chain(self) -> list[Topologies]:
        pooled = self.topologies()
        distinct = (
            np.unique(own, return_inverse=True) for own in np.split(pooled.index, self._chains)
        )
        return [Topologies(pooled.holds[used], index) for used, index in distinct]
