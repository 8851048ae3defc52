"""Summary statistics of trees, after Magee (2021), appendix A.4."""

from __future__ import annotations

import numpy as np

from jaxbd.errors import InputError
from jaxbd.trees.lineages import LINEAGES_GAINED, require_whole
from jaxbd.trees.nodes import Nodes
from jaxbd.trees.tree import Kind, Tree

LABELS = {
    "colless_normalized": "Colless imbalance",
    "tree_length": "Tree length",
    "tippiness": "Tippiness",
    "tippiness_extant": "Tippiness, extant tips",
    "tippiness_serial": "Tippiness, serial tips",
    "longest_branch": "Longest branch",
    "gamma": "Gamma",
    "interval_length_variance": "Interval length variance",
    "age_of_most_lineages": "Age of most lineages",
    "mean_sample_age": "Mean sample age",
    "max_sample_age": "Oldest sample age",
    "share_after_last_branching": "Share after last branching",
    "net_diversification": "Crude net diversification",
    "num_tips": "Tips",
    "num_ancestors": "Sampled ancestors",
    "share_extant": "Share of samples extant",
    "fossil_band": "Fossil band",
}
"""The 17 statistics of a predictive check, in the order of their source."""

_NEED_TOPOLOGY = (
    "colless",
    "colless_normalized",
    "sackin",
    "tippiness",
    "tippiness_extant",
    "tippiness_serial",
    "longest_branch",
)
_BAND_INTERVALS = 100


def tree_statistics(
    tree: Tree, *, band: tuple[float, float] | None = None
) -> dict[str, np.ndarray]:
    """The 17 statistics of Magee (2021, A.4), and the raw `colless` and `sackin` indices.

    The stem is left out. A statistic that a tree does not define, such as `gamma` with two tips
    or `colless` with branching times alone, is NaN. The manual's page on checks defines each one.

    Args:
        tree: One tree or a batch.
        band: The young and old age between which `fossil_band` counts samples, such as the epoch
            before a mass extinction. By default, the fullest hundredth of each tree's root age.

    Returns:
        For each statistic, an array of the batch's shape.
    """
    require_whole(tree)
    if band is not None and not (np.shape(band) == (2,) and 0 <= band[0] < band[1]):
        raise InputError(f"band={band} must be two ages, the younger first, such as (66, 68.5).")
    nodes = Nodes(tree)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = _balance(nodes) | _branches(nodes) | _samples(nodes) | _intervals(nodes)
        values["fossil_band"] = _samples_in_band(nodes, band) / values["most_lineages"]
    if not tree.has_topology:
        values |= {name: np.full(nodes.trees, np.nan) for name in _NEED_TOPOLOGY}
    names = [*LABELS, "colless", "sackin"]
    return {
        name: np.where(np.isfinite(values[name]), values[name], np.nan).reshape(tree.shape)[()]
        for name in names
    }


def _balance(nodes: Nodes) -> dict[str, np.ndarray]:
    below = nodes.total_below(nodes.is_tip)
    # Each of two sisters differs from half of their parent by half of their difference.
    is_sister = nodes.is_branching[nodes.parent] & ~nodes.is_root
    colless = nodes.total(is_sister * np.abs(below - below[nodes.parent] / 2))
    return {
        "colless": colless,
        "colless_normalized": np.where(
            nodes.tips > 2, 2 * colless / ((nodes.tips - 1) * (nodes.tips - 2)), np.nan
        ),
        "sackin": nodes.total(nodes.is_branching * below),
    }


def _branches(nodes: Nodes) -> dict[str, np.ndarray]:
    branch = nodes.age[nodes.parent] - nodes.age
    length = nodes.total(branch)
    return {
        "tree_length": length,
        "tippiness": nodes.total(branch * nodes.is_tip) / length,
        "tippiness_extant": nodes.total(branch * (nodes.kind == Kind.EXTANT)) / length,
        "tippiness_serial": nodes.total(branch * (nodes.kind == Kind.SERIAL)) / length,
        "longest_branch": nodes.largest(branch, ~nodes.is_root),
    }


def _samples(nodes: Nodes) -> dict[str, np.ndarray]:
    is_sample = ~nodes.is_branching
    samples = nodes.total(is_sample)
    last_branching = -nodes.largest(-nodes.age, nodes.is_branching)
    after = nodes.total(is_sample & (nodes.age < last_branching[nodes.owner]))
    return {
        "mean_sample_age": nodes.total(nodes.age * is_sample) / samples,
        "max_sample_age": nodes.largest(nodes.age, is_sample),
        "share_after_last_branching": np.where(nodes.tips > 1, after / samples, np.nan),
        "net_diversification": np.where(
            nodes.tips > 1, np.log(nodes.tips / 2) / nodes.root_age, np.nan
        ),
        "num_tips": nodes.tips,
        "num_ancestors": samples - nodes.tips,
        "share_extant": nodes.total(nodes.kind == Kind.EXTANT) / samples,
    }


def _intervals(nodes: Nodes) -> dict[str, np.ndarray]:
    """Statistics of the intervals between events. Each node begins one, oldest first."""
    order = np.lexsort((-nodes.age, nodes.owner))
    age, kind, owner = nodes.age[order], nodes.kind[order], nodes.owner
    # Every tree ends with no lineages, so one running sum serves the batch.
    lineages = np.cumsum(LINEAGES_GAINED[kind] + nodes.is_root)
    end = np.roll(age, -1)
    length = lineages * (age - end)
    is_open = length > 0

    total, count = nodes.total(length), nodes.total(is_open)
    squares = nodes.total(is_open * (length - (total / count)[owner]) ** 2)
    most = nodes.largest(lineages, is_open)

    share = np.where(is_open, length / total[owner], 0)
    share_before = np.cumsum(share) - share
    share_before -= share_before[np.searchsorted(owner, owner)]
    # The first branching is the only one that is not free to move; one lineage may precede it.
    is_branching = kind == Kind.BRANCHING
    first = -nodes.largest(-share_before, is_branching)
    free = nodes.tips - 2
    mean_share = (nodes.total(is_branching * share_before) - first) / free
    return {
        "gamma": ((mean_share - first) / (1 - first) - 0.5) * np.sqrt(12 * free),
        "interval_length_variance": np.where(count > 1, squares / (count - 1), np.nan),
        "age_of_most_lineages": -nodes.largest(-end, is_open & (lineages == most[owner])),
        "most_lineages": np.where(count > 0, most, np.nan),
    }


def _samples_in_band(nodes: Nodes, band: tuple[float, float] | None) -> np.ndarray:
    is_fossil = (nodes.kind == Kind.SERIAL) | (nodes.kind == Kind.ANCESTOR)
    if band is not None:
        return nodes.total(is_fossil & (nodes.age >= band[0]) & (nodes.age < band[1]))
    owner = nodes.owner[is_fossil]
    position = np.nan_to_num(nodes.age[is_fossil] / nodes.root_age[owner])
    interval = np.minimum(position * _BAND_INTERVALS, _BAND_INTERVALS - 1).astype(int)
    counts = np.bincount(owner * _BAND_INTERVALS + interval, None, nodes.trees * _BAND_INTERVALS)
    return counts.reshape(-1, _BAND_INTERVALS).max(1)
