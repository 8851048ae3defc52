"""The majority-rule consensus and the maximum clade credibility tree of pooled chains."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxbd.diagnostics.proportions import jeffreys_interval
from jaxbd.formats.annotated import Clade, annotated_nexus, nest
from jaxbd.trees.splits import TreeChains

AGE_MASS = 0.95
AGE_INTERVAL = f"height_{AGE_MASS:.0%}_HPD"


def majority_splits(trees: TreeChains) -> np.ndarray:
    return np.flatnonzero(trees.pooled.probabilities > 0.5)


def most_credible_splits(trees: TreeChains) -> np.ndarray:
    """Those of the sampled topology with the greatest product of split probabilities."""
    pooled = trees.pooled
    scores = pooled.holds @ np.log(pooled.probabilities.clip(1e-300))
    return pooled.holds[[int(scores.argmax())]].indices


def summary_tree(trees: TreeChains, splits: np.ndarray, name: str, ess: float, level: float) -> str:
    """As NEXUS text."""
    return annotated_nexus(
        name, summary_clades(trees, splits, ess, level), trees.taxa, trees.rooted
    )


def summary_clades(trees: TreeChains, splits: np.ndarray, ess: float, level: float) -> list[Clade]:
    """Rooted trees get mean node ages, and unrooted ones mean branch lengths."""
    chosen = [*splits, *np.flatnonzero(~trees.informative)]
    members = {split: trees.taxa_in(split) for split in chosen}
    everything = np.arange(len(trees.taxa))
    if not trees.rooted:
        # The side without the first taxon is empty at the root, and all others on its own branch.
        turned = {0: everything, len(everything) - 1: everything[:1]}
        members = {split: turned.get(len(taxa), taxa) for split, taxa in members.items()}
    order = sorted(members, key=lambda split: -len(members[split]))
    ids = np.array(order)
    lengths = trees.mean_lengths[ids].clip(0)
    support = trees.pooled.probabilities[ids]
    notes: list[dict] = [
        {"posterior": share, "posterior_interval": tuple(ends)} if trees.informative[split] else {}
        for split, share, ends in zip(
            order, support, jeffreys_interval(support, ess, level), strict=True
        )
    ]
    if trees.ages and not np.isnan(trees.mean_ages[ids]).any():
        parents, ages = nest([members[split] for split in order]), trees.mean_ages[ids]
        # Means over different trees can put a clade above its parent, which then rises to meet it.
        for node in range(len(order) - 1, 0, -1):
            ages[parents[node]] = max(ages[parents[node]], ages[node])
        lengths = ages[parents] - ages
        drawn = sparse.vstack([each[:, ids] for each in trees.ages], format="csc")
        for node, note in enumerate(notes):
            note["height"], note["height_mean"] = ages[node], trees.mean_ages[order[node]]
            if len(values := drawn.data[drawn.indptr[node] : drawn.indptr[node + 1]]):
                note[AGE_INTERVAL] = _shortest_interval(values)
    return list(map(Clade, map(members.__getitem__, order), lengths.tolist(), notes))


def _shortest_interval(values: np.ndarray) -> tuple[float, float]:
    values, span = np.sort(values), int(np.ceil(AGE_MASS * len(values))) - 1
    first = np.argmin(values[span:] - values[: len(values) - span])
    return values[first], values[first + span]
