"""From a tree and an `EpisodicBirthDeath`'s arguments to its log density.

What is concrete is settled on the host: impossible input raises, and a fixed tree on fixed breaks
is compressed. What is traced is judged on the device, where impossible means -inf.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxbd.distributions import arguments
from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.processes.episodic import conditions
from jaxbd.processes.episodic.density import log_density, log_no_tree
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.episodic.quadrature import compress
from jaxbd.processes.episodic.tally import Tally, age_tolerance, tally
from jaxbd.processes.fallback import Fallback, traced_fallback
from jaxbd.trees.tree import Array, Kind, Tree, array_module, is_traced


class Options(NamedTuple):
    """The choices of a process that are not numbers to differentiate."""

    lineages: int
    condition: str
    labelled: bool
    diversified_from: int | None
    extant_tips: int | None
    removes_all: bool


class _Facts(NamedTuple):
    """What the density needs of a tree besides its tally."""

    root_age: Array
    slack: Array
    root_branches: Array
    well_formed: Array
    tips: Array
    at_present: Array
    samples: Array
    youngest_branching: Array


def _facts(tree: Tree) -> _Facts:
    xp = array_module(tree)
    ages, kinds, tolerance = xp.asarray(tree.ages), xp.asarray(tree.kinds), age_tolerance(tree)
    branching = kinds == int(Kind.BRANCHING)
    late = (kinds == int(Kind.SERIAL)) & (ages <= xp.expand_dims(tolerance, -1))
    return _Facts(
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
    facts: _Facts, parameters: Parameters, options: Options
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


def _check_tree(tree: Tree, parameters: Parameters, options: Options) -> None:
    """Raise if the tree is impossible and that can be known without running the device."""
    if is_traced(tree):
        return
    for fault, explain in _faults(_remembered(tree, "facts", _facts), parameters, options):
        if not is_traced(fault) and np.any(fault):
            first = np.flatnonzero(fault)[0]
            message = explain(partial(_element, shape=np.shape(fault), index=first))
            raise InputError(f"Tree {first} of the batch: {message}" if np.ndim(fault) else message)


def _element(value: Array, shape: tuple[int, ...], index: int) -> Any:
    return np.broadcast_to(value, shape).flat[index]


_memory: WeakKeyDictionary[Tree, dict[Any, Any]] = WeakKeyDictionary()


def _remembered(tree: Tree, key: Any, compute: Callable[[Tree], Any]) -> Any:
    """A model is traced many times, and a large tree takes long to go through."""
    known = _memory.setdefault(tree, {})
    if key not in known:
        if len(known) >= 8:
            known.clear()
        known[key] = compute(tree)
    return known[key]


def _fixed_tally(tree: Tree, breaks: np.ndarray, options: Options, past: bool) -> Tally:
    """The compressed tally of each tree on its breaks, stacked along their joint batch shape."""
    shape = np.broadcast_shapes(tree.shape, breaks.shape[:-1])
    singles = tree.unstack()
    which = np.broadcast_to(np.arange(len(singles)).reshape(tree.shape), shape)
    breaks = np.broadcast_to(breaks, shape + breaks.shape[-1:])
    tallies = []
    for at in np.ndindex(shape):
        placed = tally(singles[which[at]], breaks[at], crown=options.lineages == 2)
        if options.removes_all or not past:
            placed = placed._replace(serial=None)
        tallies.append(compress(placed, serial_tips=past, alone=not shape))

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        longest = max(a.shape[-1] for a in arrays)
        padded = [np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, longest - a.shape[-1])]) for a in arrays]
        return np.stack(padded).reshape(shape + padded[0].shape)

    return jax.tree.map(stacked, *tallies) if shape else tallies[0]


@partial(jax.jit, static_argnames="crown")
def _traced_tally(
    ages: Array, kinds: Array, tolerance: Array, breaks: Array, *, crown: bool
) -> Tally:
    """The per-node tally of each tree on its breaks, along their joint batch shape."""

    def one(ages: Array, kinds: Array, tolerance: Array, breaks: Array) -> Tally:
        return tally(Tree(ages, None, kinds, None, tolerance), breaks, crown=crown)

    shape = jnp.broadcast_shapes(ages.shape[:-1], breaks.shape[:-1])
    for _ in shape:
        one = jax.vmap(one)
    ages, kinds, breaks = (jnp.broadcast_to(a, shape + a.shape[-1:]) for a in (ages, kinds, breaks))
    return one(ages, kinds, jnp.broadcast_to(tolerance, shape), breaks)


def score(
    tree: Tree, parameters: Parameters, options: Options, batch_shape: tuple[int, ...], dtype: Any
) -> jax.Array:
    try:
        shape = np.broadcast_shapes(batch_shape, tree.shape)
    except ValueError as error:
        raise InputError(
            f"A batch of trees of shape {tree.shape} does not fit processes of shape "
            f"{batch_shape}. Give one value for all trees, or one for each."
        ) from error
    _check_tree(tree, parameters, options)
    facts = _facts(tree) if is_traced(tree) else _remembered(tree, "facts", _facts)
    possible = ~reduce(lambda a, b: a | b, (f for f, _ in _faults(facts, parameters, options)))
    for name, value in parameters._asdict().items():
        if is_traced(value):
            valid = arguments.in_range(name, value)
            possible = possible & (valid if name in arguments.PER_PROCESS else valid.all(-1))

    if is_traced(tree, parameters.breaks):
        nodes = tree.ages, tree.kinds, tree.tolerance
        data = _traced_tally(*nodes, parameters.breaks, crown=options.lineages == 2)
    else:
        breaks, past = np.asarray(parameters.breaks, float), parameters.samples_the_past()
        key = breaks.shape, breaks.tobytes(), options.lineages, options.removes_all, past
        data = _remembered(tree, key, lambda tree: _fixed_tally(tree, breaks, options, past))
    data_shape = data.lineages.shape[:-1]

    def cast(value: Array) -> Array:
        value = array_module(value).asarray(value)
        return value.astype(dtype, copy=False) if value.dtype.kind == "f" else value

    may_be_empty = options.condition == "none" and (is_traced(tree) or np.any(facts.samples == 0))
    # As floats, the counts are data to a compiled model and not part of its code.
    facts = _Facts(*(cast(fact * 1.0) for fact in facts))
    parameters, data = jax.tree.map(cast, (parameters, data))
    one = partial(_score_one, options=options, may_be_empty=bool(may_be_empty))
    if not shape:
        return _with_fallback_if_needed(one, parameters, data, facts, possible)

    def flat(value: Array, batch_axes: int) -> Array:
        rest = value.shape[batch_axes:]
        wide = array_module(value).broadcast_to(value, shape + rest)
        return wide.reshape(int(np.prod(shape)), *rest)

    parameters = Parameters(
        *(
            v if v is None else flat(v, v.ndim - (name not in arguments.PER_PROCESS))
            for name, v in parameters._asdict().items()
        )
    )
    if data_shape:
        data = jax.tree.map(lambda a: flat(a, len(data_shape)), data)
    facts, possible = jax.tree.map(lambda a: flat(a, a.ndim), (facts, cast(possible)))

    def each(*args: Any, fallback: Fallback) -> Array:
        return jax.vmap(partial(one, fallback=fallback), (0, 0 if data_shape else None, 0, 0))(
            *args
        )

    return _with_fallback_if_needed(each, parameters, data, facts, possible).reshape(shape)


def _with_fallback_if_needed(function: Callable[..., Array], *args: Any) -> Array:
    """Compile the density's sure route only when a value needs it or cannot be looked at."""
    if not is_traced(args):
        value = function(*args, fallback=Fallback.NONE)
        if not (is_traced(value) or np.isnan(value).any()):
            return value
    return function(*args, fallback=traced_fallback.get())


@partial(jax.jit, static_argnames=("options", "may_be_empty", "fallback"))
def _score_one(
    parameters: Parameters,
    data: Tally,
    facts: _Facts,
    possible: Array,
    *,
    options: Options,
    may_be_empty: bool,
    fallback: Fallback,
) -> Array:
    lineages = options.lineages
    value = log_density(
        parameters, data, lineages=lineages, condition=options.condition, fallback=fallback
    )

    tips, species, samples = facts.tips, facts.at_present, facts.samples
    if options.diversified_from is not None:
        species = jnp.full_like(tips, options.diversified_from)
        youngest = jnp.where(tips > 1, facts.youngest_branching, parameters.age)
        value += conditions.log_diversified(parameters, youngest, tips, species)
    if options.condition == "tips":
        value -= conditions.log_tip_count(parameters, lineages, species)
    if options.labelled:
        value += (tips - 1) * jnp.log(2.0) - gammaln(samples + 1)
    if may_be_empty:
        empty = samples == 0
        value = jnp.where(empty, log_no_tree(parameters, empty, lineages=lineages), value)
    # After the fallback, NaN comes only from a condition of probability zero: so is the tree's.
    usable = value != jnp.inf if fallback is Fallback.NONE else value < jnp.inf
    return jnp.where(possible & usable, value, -jnp.inf)
