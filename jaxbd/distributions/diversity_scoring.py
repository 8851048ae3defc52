"""From trees and a `DiversityDependentBirthDeath`'s arguments to log densities, with the
truncation chosen and checked."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxbd.distributions import arguments
from jaxbd.distributions.tree_checks import Facts, Options, examine
from jaxbd.errors import InputError
from jaxbd.processes.diversity.density import NEGLIGIBLE, Clade, Design, Score, score
from jaxbd.processes.diversity.rates import round_up
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.trees.tree import Array, Kind, Tree, array_module, is_traced

MOST_ERROR = 1e-6
MOST_STATES = 1 << 16
MOST_EFFORT = 4e6
"""Beyond this, a larger truncation would take many minutes."""
UNKNOWN_RHO = 0.5
"""Sizes the truncation when rho is being estimated."""


class Settings(NamedTuple):
    """The choices of a process that are not numbers to differentiate."""

    lineages: int
    condition: str
    lowest_rho: float
    missing: int
    labelled: bool
    truncation: int | None

    @classmethod
    def of(
        cls,
        start: str,
        condition: str,
        rho: Array,
        missing: int,
        labelled: bool = False,
        truncation: int | None = None,
    ) -> Settings:
        arguments.check_choice("start", start, ("crown", "stem"))
        for name, count, least in ("missing", missing, 0), ("truncation", truncation, 16):
            if count is None and name == "truncation":
                continue
            if not (isinstance(count, int | np.integer) and least <= count <= MOST_STATES):
                raise InputError(
                    f"{name} must be a whole number from {least} to {MOST_STATES:,}, not {count!r}."
                )
        lowest = UNKNOWN_RHO if is_traced(rho) else float(np.min(rho))
        if lowest == 0:
            raise InputError("With rho=0 no species is sampled. Raise it.")
        if missing and lowest < 1:
            raise InputError("rho and missing both say how complete the tree is. Give one.")
        lineages = 2 if start == "crown" else 1
        return cls(lineages, condition, lowest, int(missing), bool(labelled), truncation)

    @property
    def conditioned(self) -> bool:
        return self.condition != "none"

    @property
    def normalisation(self) -> str:
        return f"jointly with {self.missing} missing species" if self.missing else ""

    def states(self, tips: int) -> int:
        """The truncation for a tree of this size. A quarter of it holds a fifth more than the
        clade's species, and so every history of a clade that is near its capacity."""
        if self.truncation:
            return 4 * math.ceil(self.truncation / 4)
        unseen = 1 - self.lowest_rho
        species = self.missing + (tips + 4 * math.sqrt(tips * unseen)) / self.lowest_rho
        if 4.8 * species > MOST_STATES:
            raise InputError(
                f"The clade may have {species:,.0f} species, which is too many to follow one by "
                "one. Fit rates through time instead."
            )
        return 4 * round_up(max(32, 1.2 * species))


def check_extant_only(tree: Tree) -> None:
    if not isinstance(tree, Tree):
        raise InputError(
            f"Expected a Tree, not {type(tree).__name__}. Use jaxbd.read_tree or "
            "Tree.from_branching_times, and Tree.stack for several."
        )
    if not is_traced(tree) and (past := np.max(tree.num_serial + tree.num_ancestors)):
        raise InputError(
            f"The tree has {past} samples before the present, and diversity dependence is fitted "
            "to living species. Prune them or, if they are only rounding, read the tree with a "
            "larger tolerance."
        )


def examine_tree(tree: Tree, age: Array, settings: Settings) -> tuple[Facts, Array]:
    """The tree's facts, and whether a process of this age can give it."""
    parameters = Parameters(**dict.fromkeys(Parameters._fields) | {"age": age})  # type: ignore[arg-type]
    options = Options(settings.lineages, settings.condition, settings.labelled, None, None, False)
    return examine(tree, parameters, options)


def branching_ages(tree: Tree, lineages: int) -> Array:
    """Oldest first, without a crown's root, and padded with zeros to one of a few lengths."""
    xp = array_module(tree)
    ages = xp.where(xp.asarray(tree.kinds) == int(Kind.BRANCHING), tree.ages, 0)
    most = _most_tips(tree)
    ages = -xp.sort(-ages, -1)[..., lineages - 1 : most]
    return xp.pad(ages, [(0, 0)] * tree.ndim + [(0, round_up(max(most, 32)) - ages.shape[-1])])


def _most_tips(tree: Tree) -> int:
    return (tree.ages.shape[-1] + 1) // 2 if is_traced(tree) else int(np.max(tree.num_tips))


def log_density(
    tree: Tree, age: Array, flat: Any, shape: tuple[int, ...], settings: Settings, may_grow: bool
) -> tuple[Array, Array]:
    """The log densities in this shape, and for each a doubt that passes 1 near the limits.

    Args:
        flat: The rates, age and rho of each, along one axis.
        may_grow: Whether concrete arguments may have a larger truncation, or raise.
    """
    facts, possible = examine_tree(tree, age, settings)
    (rates, age, rho), dtype = flat, flat[1].dtype

    def each(value: Array, *rest: int) -> Array:
        xp = array_module(value)
        return xp.broadcast_to(xp.asarray(value, dtype), (*shape, *rest)).reshape(-1, *rest)

    ages = branching_ages(tree, settings.lineages)
    counts = each(settings.missing), each(ages, ages.shape[-1]), each(facts.tips)
    clades = Clade(rates, age, rho, *counts)
    may_be_empty = not settings.conditioned and bool(is_traced(tree) or np.any(facts.tips == 0))
    states = settings.states(_most_tips(tree))
    while True:
        design = Design(settings.lineages, settings.conditioned, may_be_empty, states)
        value, doubt, found = _score_each(clades, each(possible), design, settings.labelled)
        if is_traced(value) or not may_grow or not _must_grow(found, settings, states):
            return value.reshape(shape), doubt.reshape(shape)
        states *= 4


def _must_grow(found: Score, settings: Settings, states: int) -> bool:
    _, error, strain = (np.max(np.asarray(part)) for part in found)
    if np.isnan(strain):
        raise InputError(
            "A rate is negative or not finite at some number of species. Clip the function, for "
            "example with jnp.maximum(rate, 0)."
        )
    if strain > 16 or (strain > 1 and (settings.truncation or states >= 4096)):
        raise InputError(
            "The rates are too high for the tree's age: a species would be replaced hundreds of "
            "times. Check that the rates and the ages are in the same unit of time."
        )
    if error <= 10 * NEGLIGIBLE and strain <= 1:
        return False
    if settings.truncation or 4 * states > MOST_STATES or strain * states**2 > MOST_EFFORT:
        raise InputError(
            f"A truncation of {states:,} hidden species leaves out about {min(error, 1):.1g} of "
            "the density. Raise it, or check the rates."
        )
    return True


@partial(jax.jit, static_argnames=("design", "labelled"))
def _score_each(
    clades: Clade, possible: Array, design: Design, labelled: bool
) -> tuple[Array, Array, Score]:
    one, tips = partial(score, design=design), clades.tips
    if len(tips) == 1:
        found = jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], clades)))
    else:
        found = jax.vmap(one)(clades)
    usable = (possible > 0) & (found.error <= MOST_ERROR) & (clades.rho > 0) & (clades.rho <= 1)
    value = found.value
    if labelled:
        value += jnp.where(tips > 0, (tips - 1) * math.log(2) - gammaln(tips + 1), 0)
    doubt = jnp.nan_to_num(jnp.maximum(found.error / (2 * NEGLIGIBLE), 2 * found.strain))
    return jnp.where(usable, value, -jnp.inf), doubt, found
