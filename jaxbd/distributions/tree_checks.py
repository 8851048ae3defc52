"""What a process needs to know of a tree, and whether it could have produced it at all.

What is concrete is settled on the host, where impossible input raises. What is traced is judged
on the device, where impossible means -inf.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxbd.distributions import arguments
from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.processes.episodic import conditions
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.episodic.tally import age_tolerance
from jaxbd.trees.tree import Array, Kind, Tree, array_module, is_traced


class Options(NamedTuple):
    """The choices of a process that are not numbers to differentiate."""

    lineages: int
    condition: str
    labelled: bool
    diversified_from: int | None
    extant_tips: int | None
    removes_all: bool
    unknown_origin: bool = False

    @property
    def needs_odds(self) -> bool:
        """Whether the density depends on the law of the number of tips."""
        return self.condition == "tips" or self.diversified_from is not None


class Facts(NamedTuple):
    """What the density needs of a tree besides its tally."""

    root_age: Array
    slack: Array
    root_branches: Array
    well_formed: Array
    tips: Array
    at_present: Array
    samples: Array
    youngest_branching: Array


def _facts(tree: Tree) -> Facts:
    xp = array_module(tree)
    ages, kinds, tolerance = xp.asarray(tree.ages), xp.asarray(tree.kinds), age_tolerance(tree)
    branching = kinds == int(Kind.BRANCHING)
    late = (kinds == int(Kind.SERIAL)) & (ages <= xp.expand_dims(tolerance, -1))
    return Facts(
        root_age=tree.root_age,
        # Wide enough for an age typed with seven digits.
        slack=xp.maximum(tolerance, 1e-6 * tree.root_age),
        root_branches=branching[..., 0],
        well_formed=trees(tree) & ~xp.asarray(tree.overflow),
        tips=tree.num_tips,
        at_present=tree.num_extant + late.sum(-1),
        samples=tree.num_tips + tree.num_ancestors,
        youngest_branching=xp.where(branching, ages, np.inf).min(-1),
    )


def _faults(
    facts: Facts, parameters: Parameters, options: Options
) -> Iterator[tuple[Array, Callable[[Callable[[Array], Any]], str]]]:
    """Each way in which a tree can be impossible whatever the rates: where, and what to say."""
    age, root, exists = parameters.age, facts.root_age, facts.samples > 0
    yield (
        ~facts.well_formed,
        lambda at: (
            "The tree has negative or missing ages, or is a simulation that overflowed. "
            "Read it again, or simulate it with a larger capacity."
        ),
    )
    yield (
        exists & (age < root - facts.slack),
        lambda at: f"age={at(age):.8g} is younger than the root, at {at(root):.8g}. Raise it.",
    )
    if options.lineages == 2:
        yield (
            exists & ~facts.root_branches,
            lambda at: "The root is a sample, not a branching. Use start='stem' with an older age.",
        )
        yield (
            exists & (age > root + facts.slack),
            lambda at: (
                f"A crown start is at the root, {at(root):.8g}, but age={at(age):.8g}. "
                "Pass age=tree.root_age, or start='stem'."
            ),
        )
    if not parameters.samples_the_past():
        past = facts.samples - facts.at_present
        yield (
            past > 0,
            lambda at: (
                f"The tree has {at(past)} samples before the present, but sampling=0. Give a "
                "sampling rate or, if they are only rounding, read it with a larger tolerance."
            ),
        )
    if options.condition != "none":
        yield ~exists, lambda at: "The tree is empty, which only condition='none' allows."
    if options.condition in conditions.NEED_EXTANT_TIPS:
        needed = 1 if options.condition == "sampled_and_extant" else options.lineages
        yield (
            facts.at_present < needed,
            lambda at: (
                f"condition={options.condition!r} needs {needed} or more extant tips, and the "
                f"tree has {at(facts.at_present)}. Use condition='sampled'."
            ),
        )
    if options.extant_tips is not None:
        yield (
            exists & (facts.at_present != options.extant_tips),
            lambda at: (
                f"extant_tips={options.extant_tips}, but the tree has {at(facts.at_present)}."
            ),
        )
    if options.diversified_from is not None:
        yield (
            facts.tips > options.diversified_from,
            lambda at: (
                f"The tree has {at(facts.tips)} tips, more than diversified_from="
                f"{options.diversified_from}. Give the whole clade's number of species."
            ),
        )


def examine(tree: Tree, parameters: Parameters, options: Options) -> tuple[Facts, Array]:
    """The tree's facts, and where it is possible. It raises if the host can see that it is not."""
    facts = _facts(tree) if is_traced(tree) else remembered(tree, "facts", _facts)
    faults = list(_faults(facts, parameters, options))
    for fault, explain in () if is_traced(tree) else faults:
        if not is_traced(fault) and np.any(fault):
            first = np.flatnonzero(fault)[0]
            message = explain(partial(_element, shape=np.shape(fault), index=first))
            raise InputError(f"Tree {first} of the batch: {message}" if np.ndim(fault) else message)
    possible = ~reduce(lambda a, b: a | b, (fault for fault, _ in faults))
    for name, value in parameters._asdict().items():
        if is_traced(value):
            valid = arguments.in_range(name, value)
            possible = possible & (valid if name in arguments.PER_PROCESS else valid.all(-1))
    return facts, possible


def _element(value: Array, shape: tuple[int, ...], index: int) -> Any:
    return np.broadcast_to(value, shape).flat[index]


_memory: WeakKeyDictionary[Tree, dict[Any, Any]] = WeakKeyDictionary()


def remembered(tree: Tree, key: Any, compute: Callable[[Tree], Any]) -> Any:
    """A model is traced many times, and a large tree takes long to go through."""
    known = _memory.setdefault(tree, {})
    if key not in known:
        if len(known) >= 8:
            known.clear()
        known[key] = compute(tree)
    return known[key]
