"""What the episodic and the smooth density share: batches, and the terms in a tree's counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxbd.distributions import arguments
from jaxbd.distributions.tree_checks import Facts, Options, examine
from jaxbd.errors import InputError
from jaxbd.processes.episodic import conditions
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.fallback import Fallback, traced_fallback
from jaxbd.trees.tree import Array, Tree, array_module, is_traced


class Scoring:
    """A batch of trees under a batch of processes, checked and ready for a density of one."""

    def __init__(
        self,
        tree: Tree,
        parameters: Parameters,
        options: Options,
        batch_shape: tuple[int, ...],
        dtype: Any,
    ) -> None:
        if not isinstance(tree, Tree):
            raise InputError(
                f"Expected a Tree, not {type(tree).__name__}. Use jaxbd.read_tree or "
                "Tree.from_branching_times, and Tree.stack for several."
            )
        try:
            self.shape = np.broadcast_shapes(batch_shape, tree.shape)
        except ValueError as error:
            raise InputError(
                f"A batch of trees of shape {tree.shape} does not fit processes of shape "
                f"{batch_shape}. Give one value for all trees, or one for each."
            ) from error
        self.tree, self.parameters, self.options = tree, parameters, options
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)
        self.facts, self.possible = examine(tree, parameters, options)
        self.may_be_empty = options.condition == "none" and bool(
            is_traced(tree) or np.any(self.facts.samples == 0)
        )

    def bind(
        self, one: Callable[..., Array], data: Any, data_shape: tuple[int, ...], **each: Any
    ) -> partial[Array]:
        """`one(parameters, data, facts, possible, **each, **settings)` over the whole batch, as a
        function of the settings. `data` is a summary of the trees, with these leading axes."""
        # As floats, the counts are data to a compiled model and not part of its code.
        facts = Facts(*(self._cast(fact * 1.0) for fact in self.facts))
        parameters, data = jax.tree.map(self._cast, (self.parameters, data))
        one = partial(one, options=self.options, may_be_empty=self.may_be_empty)
        if not self.shape:
            return partial(one, parameters, data, facts, self.possible, **each)

        parameters = Parameters(
            *(
                v if v is None else self._flat(v, v.ndim - (name not in arguments.PER_PROCESS))
                for name, v in parameters._asdict().items()
            )
        )
        if data_shape:
            data = jax.tree.map(lambda a: self._flat(a, len(data_shape)), data)
        facts, possible, each = jax.tree.map(
            lambda a: self._flat(a, a.ndim), (facts, self._cast(self.possible), each)
        )

        def mapped(*args: Any, **settings: Any) -> Array:
            axes = 0, 0 if data_shape else None, 0, 0
            found = jax.vmap(partial(one, **settings), axes)(*args, **each)
            return jax.tree.map(lambda a: a.reshape(self.shape), found)

        return partial(mapped, parameters, data, facts, possible)

    def _cast(self, value: Array) -> Array:
        value = array_module(value).asarray(value)
        return value.astype(self.dtype, copy=False) if value.dtype.kind == "f" else value

    def _flat(self, value: Array, batch_axes: int) -> Array:
        rest = value.shape[batch_axes:]
        wide = array_module(value).broadcast_to(value, self.shape + rest)
        return wide.reshape(int(np.prod(self.shape)), *rest)


def with_fallback_if_needed(density: partial[Array]) -> Array:
    """Compile the density's sure route only when a value needs it or cannot be looked at."""
    if not is_traced(density.args, density.keywords):
        value = density(fallback=Fallback.NONE)
        if not (is_traced(value) or np.isnan(value).any()):
            return value
    return density(fallback=traced_fallback.get())


def for_each_tree(
    summarise: Callable[..., Any], tree: Tree, shape: tuple[int, ...], *arrays: tuple[Array, int]
) -> Any:
    """`summarise(tree, *arrays)` on the device, along this batch shape. Each array comes with the
    number of its own trailing axes."""

    def one(ages: Array, kinds: Array, tolerance: Array, *rest: Array) -> Any:
        return summarise(Tree(ages, None, kinds, None, tolerance), *rest)

    for _ in shape:
        one = jax.vmap(one)
    given = (tree.ages, 1), (tree.kinds, 1), (tree.tolerance, 0), *arrays
    return one(*(jnp.broadcast_to(a, shape + jnp.shape(a)[jnp.ndim(a) - k :]) for a, k in given))


def count_terms(
    log_odds: Callable[[Array], Array], age: Array, facts: Facts, options: Options
) -> Array:
    """What the choice of tips, their number, an unknown origin and labels add to a log density.

    Args:
        log_odds: `conditions.log_branching_odds` of the process, as a function of age.
    """
    value, tips, species = 0.0, facts.tips, facts.at_present
    if options.diversified_from is not None:
        species = jnp.full_like(tips, options.diversified_from)
        youngest = jnp.where(tips > 1, facts.youngest_branching, age)
        value += conditions.log_diversified(log_odds(youngest), tips, species)
    if options.condition == "tips":
        at_start = log_odds(age)
        value -= conditions.log_tip_count(at_start, options.lineages, species)
        if options.unknown_origin:
            at_root = log_odds(jnp.where(tips > 1, facts.root_age, age / 2))
            value += conditions.log_unknown_origin(at_root, at_start, tips)
    if options.labelled:
        value += (tips - 1) * jnp.log(2.0) - gammaln(facts.samples + 1)
    return value
