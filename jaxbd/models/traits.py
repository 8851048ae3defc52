"""The models of `jaxbd fit --traits`: rates by state, by hidden class, by both or by neither."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxbd.distributions.multitype import MultitypeBirthDeath
from jaxbd.models.priors import Prior
from jaxbd.trees.tree import Array, Tree

MOST_EXTINCTIONS = 25
"""He et al. reject a proposal whose clade dies out this many times in a row."""


@dataclass(frozen=True, kw_only=True)
class TraitSettings:
    """What a model is made from.

    Attributes:
        priors: On birth, death and transition, and on sampling if there are fossils. The rate of
            switching between hidden classes has the prior of the transitions.
        changes: The pairs of states, from and to, between which a lineage can move.
        by_state: Whether birth and death depend on the state.
        ordered: Number the hidden classes by their first birth rate, so that chains agree on them.
        by_simulation: Stop at the tree's number of samples, for ABC, and not at its age.
    """

    states: int
    priors: Mapping[str, Prior]
    changes: tuple[tuple[int, int], ...]
    rho: tuple[float, ...]
    root: Any = "equal"
    classes: int = 1
    by_state: bool = True
    removal: float = 0.0
    start: str = "crown"
    condition: str = "sampled"
    ordered: bool = False
    by_simulation: bool = False


def traits(tree: Tree, settings: TraitSettings) -> None:
    priors, shape = settings.priors, (settings.classes, settings.states if settings.by_state else 1)
    rates = {
        "birth": _births(priors["birth"], shape, settings.ordered),
        "death": _draw("death", priors["death"], shape),
        "transition": _draw("transition", priors["transition"], (len(settings.changes),)),
    }
    if settings.classes > 1:
        rates["switching"] = _draw("switching", priors["transition"], ())
    if "sampling" in priors:
        rates["sampling"] = _draw("sampling", priors["sampling"], ())
    process = trait_process(tree, settings, rates)
    if settings.by_simulation and "sampling" not in priors:
        extinct = process.extinction_probability() @ process.root / process.root.sum()
        numpyro.factor("survives", jnp.log1p(-(extinct**MOST_EXTINCTIONS)))
    numpyro.sample("tree", process, obs=tree)


def trait_process(
    tree: Tree, settings: TraitSettings, rates: Mapping[str, Array]
) -> MultitypeBirthDeath:
    """The process at these values of the model's sites."""
    pairs = np.zeros((len(settings.changes), settings.states, settings.states))
    for at, pair in enumerate(settings.changes):
        pairs[(at, *pair)] = 1
    options: dict[str, Any] = {"rho": settings.rho, "root": settings.root}
    if settings.by_simulation:
        options |= {"tips": int(tree.num_tips + tree.num_ancestors), "start": "stem"}
    else:
        age = tree.root_age if settings.start == "crown" else tree.origin
        options |= {"age": age, "start": settings.start, "condition": settings.condition}
    if "sampling" in rates:
        options |= {"sampling": rates["sampling"], "removal": settings.removal}
    transition = (rates["transition"][:, None, None] * pairs).sum(0)
    switching = rates.get("switching", 0)
    return MultitypeBirthDeath.hidden(
        rates["birth"], rates["death"], transition, switching, **options
    )


def _draw(name: str, prior: Prior, shape: tuple[int, ...]) -> Array:
    if prior.is_fixed:
        return numpyro.deterministic(name, np.full(shape, prior.parameters[0]))
    return numpyro.sample(name, prior.distribution().expand(shape).to_event(len(shape)))


def _births(prior: Prior, shape: tuple[int, int], ordered: bool) -> Array:
    if prior.is_fixed or not ordered or shape[0] == 1:
        return _draw("birth", prior, shape)
    columns = [numpyro.sample("first_births", _Sorted(prior.distribution(), shape[0]))]
    if shape[1] > 1:
        columns.append(_draw("other_births", prior, (shape[0], shape[1] - 1)))
    return numpyro.deterministic("birth", jnp.column_stack(columns))


class _Sorted(dist.Distribution):
    """Independent positive draws, in increasing order."""

    support = constraints.positive_ordered_vector
    pytree_data_fields = ("each",)

    def __init__(self, each: dist.Distribution, count: int) -> None:
        self.each = each
        super().__init__(event_shape=(count,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.sort(self.each.sample(key, sample_shape + self.event_shape))

    def log_prob(self, value: Array) -> Array:
        terms = jnp.where(self.each.support(value), self.each.log_prob(value), -jnp.inf)
        return terms.sum(-1) + math.lgamma(self.event_shape[0] + 1)
