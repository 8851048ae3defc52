"""What a likelihood is a density of. Two likelihoods can be compared only on the same basis."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxbd.errors import InputError
from jaxbd.inference.layout import base_distribution
from jaxbd.trees.tree import Kind, Tree, is_traced


@dataclass(frozen=True, order=True)
class Basis:
    """One observed site.

    Attributes:
        data: A digest of the observation. A tree's is that of its events' ages, so a tree and
            its branching times agree.
        condition: Where a process starts, and what it is conditioned on.
        normalisation: Whatever else multiplies the density or changes its sample space.
    """

    data: str
    condition: str
    normalisation: str


def basis_of(site: Mapping[str, Any]) -> Basis:
    """A distribution over trees is read by its `start`, `condition` and `labelled`, and may name
    anything more in a string `normalisation`."""
    process, value = base_distribution(site["fn"]), site["value"]
    if isinstance(process, dist.Unit):
        return Basis(f"factor {site['name']}", "", "")

    def option(name: str) -> Any:
        return getattr(process, name, getattr(getattr(process, "_options", None), name, None))

    condition = option("condition")
    past = [option(name) for name in ("sampling", "mass_sampling")]
    if condition == "sampled" and all(map(_is_absent, past)):
        condition = "survival"
    terms = [option("normalisation")]
    if isinstance(value, Tree):
        terms.append("labelled" if option("labelled") else "oriented")
    else:
        terms.append("probability" if process.support.is_discrete else "density")
    if option("diversified_from"):
        terms.append(f"diversified from {option('diversified_from')}")
    if site["scale"] is not None:
        terms.append(f"scaled by {digest_of(site['scale'])}")
    wrapper = site["fn"]
    while wrapper is not process:
        if isinstance(wrapper, dist.MaskedDistribution):
            terms.append(f"masked by {digest_of(wrapper._mask)}")
        wrapper = wrapper.base_dist
    return Basis(
        digest_of(value),
        ", ".join(str(part) for part in (option("start"), condition) if part),
        ", ".join(term for term in terms if term),
    )


def count_observations(site: Mapping[str, Any]) -> int:
    """A tree counts as its samples, and anything else as its numbers."""
    leaves = jax.tree.leaves(site["value"], is_leaf=lambda value: isinstance(value, Tree))
    if trees := [leaf for leaf in leaves if isinstance(leaf, Tree) and not is_traced(leaf)]:
        return sum(int(np.sum(tree.num_tips + tree.num_ancestors)) for tree in trees)
    return sum(int(np.size(leaf)) for leaf in leaves if not isinstance(leaf, Tree))


def check_comparable(bases: Mapping[str, tuple[Basis, ...]]) -> None:
    """Raise unless all these fits, by name, are densities of the same thing."""
    (first, ours), *others = bases.items()
    for name, theirs in others:
        if [basis.data for basis in ours] != [basis.data for basis in theirs]:
            raise InputError(
                f"{first} and {name} were fitted to different data, so their likelihoods cannot "
                "be compared. Fit both to the same tree."
            )
        for a, b in zip(ours, theirs, strict=True):
            for part in ("condition", "normalisation"):
                if getattr(a, part) != getattr(b, part):
                    raise InputError(
                        f"{first} has the {part} '{getattr(a, part)}' and {name} has "
                        f"'{getattr(b, part)}', so their likelihoods cannot be compared. "
                        f"Fit both with the same {part}."
                    )


def _is_absent(rate: Any) -> bool:
    return rate is None or not (callable(rate) or is_traced(rate) or np.any(rate))


def digest_of(value: Any) -> str:
    if is_traced(value):
        return "a value that the model computes"
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(value, is_leaf=lambda value: isinstance(value, Tree)):
        if isinstance(leaf, Tree):
            kinds = Kind.BRANCHING, Kind.EXTANT, Kind.SERIAL, Kind.ANCESTOR
            parts = [np.sort(t.ages[t.kinds == kind]) for t in leaf.unstack() for kind in kinds]
            if leaf.states is not None:  # Traits make the topology count.
                parts += [np.asarray(leaf.states), np.asarray(leaf.parents)]
        else:
            parts = [np.asarray(leaf)]
        for part in parts:
            # Single precision lets ages agree that were summed along different paths.
            numbers = part.astype(np.float32 if isinstance(leaf, Tree) else float) + 0.0
            digest.update(repr(part.shape).encode() + numbers.tobytes())
    return digest.hexdigest()[:16]
