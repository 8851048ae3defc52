"""Priors taken from the tree, so that a change of time unit only rescales the answer."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxbd.models.priors import Prior
from jaxbd.priors.scale import TENFOLD
from jaxbd.trees.lineages import LINEAGES_GAINED
from jaxbd.trees.tree import Kind, Tree


def around(guess: float, spread: float = TENFOLD) -> Prior:
    return Prior("lognormal", (math.log(guess), spread))


def extant_priors(species: float, root_age: float) -> dict[str, Prior]:
    """Both rates on the scale of the net diversification rate of Magallón and Sanderson (2001)."""
    # Two species would give a rate of zero.
    net = math.log(max(species, 3) / 2) / root_age
    return {"birth": around(net), "death": Prior("exponential", (1 / net,))}


def fossil_priors(trees: Sequence[Tree]) -> dict[str, Prior]:
    """Nearly flat priors, with means well above the events seen on a unit of branch."""
    branchings = _per_unit_of_branch(trees, Kind.BRANCHING)
    fossils = _per_unit_of_branch(trees, Kind.SERIAL, Kind.ANCESTOR)
    guesses = {"birth": branchings, "death": branchings, "sampling": fossils}
    return {name: Prior("exponential", (1 / (5 * guess),)) for name, guess in guesses.items()}


def epidemic_priors(trees: Sequence[Tree]) -> dict[str, Prior]:
    return {
        "reproduction_number": around(1.0),
        "uninfectious_rate": around(_per_unit_of_branch(trees, Kind.BRANCHING), 2 * TENFOLD),
        "sampling_proportion": Prior("beta", (1.0, 1.0)),
    }


def stem_prior(root_age: float) -> Prior:
    return Prior("exponential", (10 / root_age,))


def empirical_bayes(draws: np.ndarray) -> Prior:
    """A Gamma with the draws' mean and twice their variance (Magee 2021, section 2.3.7)."""
    mean, variance = float(np.mean(draws)), 2 * float(np.var(draws))
    return Prior("gamma", (mean**2 / variance, mean / variance))


def _per_unit_of_branch(trees: Sequence[Tree], *kinds: Kind) -> float:
    count = sum(np.isin(tree.kinds, kinds).sum() for tree in trees)
    length = sum(
        np.sum(tree.origin) + np.sum(LINEAGES_GAINED[tree.kinds] * tree.ages) for tree in trees
    )
    return max(int(count), 1) / float(length)
