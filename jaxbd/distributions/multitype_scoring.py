"""From trees with states and a `MultitypeBirthDeath` to densities and ancestral states."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.distributions.scoring import Scoring, count_terms
from jaxbd.distributions.tree_checks import remembered
from jaxbd.errors import InputError
from jaxbd.processes.episodic.parameters import Parameters as Episodic
from jaxbd.processes.episodic.tally import age_tolerance
from jaxbd.processes.fallback import Fallback, all_in_batch, traced_fallback
from jaxbd.processes.multitype.density import Observed, ancestral_phases, log_density
from jaxbd.processes.multitype.flow import solve
from jaxbd.processes.multitype.rates import Parameters
from jaxbd.processes.multitype.schedule import by_levels, node_by_node
from jaxbd.trees.tree import Array, Tree, array_module, is_traced

PIECES = 64
"""The least room for the flow. A piece lasts about one over the fastest rate."""
RESERVE = 32
"""How many times more pieces a compiled density falls back on."""
MAX_PIECES = 1 << 17


class Fitted:
    """A process and the trees that it is asked about, checked against each other."""

    def __init__(self, process: Any, tree: Tree) -> None:
        if process.age is None:
            raise InputError(
                "A process that stops at a number of tips can be simulated, but has no density. "
                "To score a tree, give age=tree.root_age in place of tips."
            )
        self.process, self.parameters, options = process, process._parameters(), process._options
        one_type = Episodic(*[None] * len(Episodic._fields))._replace(
            age=process.age, sampling=np.ones(1) if self.parameters.samples_the_past() else None
        )
        self.scoring = Scoring(tree, one_type, options, process.batch_shape, process._dtype)
        _check_states(tree, max(process.states) + 1)
        self.trees = self._observed(tree)
        pieces = process.pieces or _enough_pieces(tree, len(self.parameters.breaks))
        self.pieces = 1 << (int(pieces) - 1).bit_length()

    def _observed(self, tree: Tree) -> Observed:
        scoring, xp, shown = self.scoring, array_module(tree), np.array(self.process.states)

        def flat(value: Array, own_axes: int = 0) -> Array:
            xp = array_module(value)
            value = xp.asarray(value)
            rest = value.shape[value.ndim - own_axes :]
            value = xp.broadcast_to(value, scoring.shape + rest).reshape(-1, *rest)
            return value.astype(scoring.dtype) if value.dtype.kind == "f" else value

        known = np.zeros((*tree.ages.shape, 1), bool) if tree.states is None else tree.states
        known = xp.pad(
            known, [(0, 0)] * (known.ndim - 1) + [(0, shown.max() + 1 - known.shape[-1])]
        )
        allowed = flat(1.0 * (known[..., shown] | ~known.any(-1, keepdims=True)), 2)
        kinds = flat(tree.kinds, 1)
        if is_traced(tree):
            ancestors = self.parameters.samples_the_past() and not scoring.options.removes_all
            schedule = jax.vmap(partial(node_by_node, ancestors=ancestors))(
                flat(tree.parents, 1), kinds
            )
        else:
            own = remembered(tree, "schedule", by_levels)
            schedule = jax.tree.map(
                lambda a: flat(a.reshape(tree.shape + a.shape[1:]), a.ndim - 1), own
            )
        start = self.process.age
        if scoring.options.lineages == 2:
            start = array_module(tree, start).where(scoring.facts.samples > 0, tree.root_age, start)
        tolerance = flat(age_tolerance(tree))
        return Observed(flat(tree.ages, 1), kinds, allowed, tolerance, flat(start), schedule)

    def log_density(self) -> Array:
        scoring = self.scoring
        value = self._evaluate(log_density, -np.inf).reshape(scoring.shape)
        value += jnp.asarray(count_terms(jnp.log, 0, scoring.facts, scoring.options), value.dtype)
        possible = scoring.possible & self.process._is_valid()
        if is_traced(scoring.tree) and scoring.options.removes_all:
            possible &= scoring.tree.num_ancestors == 0
        return jnp.where(possible & (value < jnp.inf), value, -jnp.inf)

    def ancestral_phases(self) -> Array:
        chances = self._evaluate(ancestral_phases, np.nan)
        chances = jnp.where(self.trees.kinds[..., None] > 0, chances, 0)
        if not is_traced(chances) and not np.all(np.asarray(chances)[:, 0].sum(-1) > 0.5):
            raise InputError(
                "These states are impossible under the process, so they have no ancestors. Look "
                "for rates of 0, or a root from which a state cannot be reached."
            )
        return chances.reshape(self.scoring.shape + chances.shape[1:])

    def complaint(self) -> str | None:
        flow = _solve(self.parameters, self.trees.start.max(), self.pieces)
        if flow.complete:
            return None
        return (
            f"The fit reached rates so high that the tree's age needs more than {self.pieces} "
            "pieces. There gradients are rough, and still higher rates count as impossible. "
            f"Bound the rates, or give MultitypeBirthDeath pieces={4 * self.pieces}."
        )

    def _evaluate(self, function: Callable[..., Any], failure: float) -> Array:
        options = self.scoring.options
        settings = function, options.lineages, options.condition
        args = self.parameters, self.trees
        pieces = self.pieces
        while not is_traced(args) and pieces <= MAX_PIECES:
            value, complete = _run(*args, settings, pieces)
            if is_traced(complete):
                break
            if complete:
                return value
            pieces *= 8
        if pieces > MAX_PIECES:
            raise InputError(
                "A lineage would go through more than 100,000 events between the root and the "
                "present. Check that the rates and the tree are in the same unit of time."
            )
        return _with_reserve(*args, settings, self.pieces, failure, traced_fallback.get())


_solve = jax.jit(
    lambda p, age, pieces: solve(p.rates, p.breaks, p.rho, age, pieces), static_argnums=2
)


@partial(jax.jit, static_argnums=(2, 3))
def _run(parameters: Parameters, trees: Observed, settings: tuple, pieces: int) -> tuple:
    function, lineages, condition = settings
    return function(parameters, trees, lineages=lineages, condition=condition, pieces=pieces)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _with_reserve(
    parameters: Parameters,
    trees: Observed,
    settings: tuple,
    pieces: int,
    failure: float,
    fallback: Fallback,
) -> Array:
    value, complete = _run(parameters, trees, settings, pieces)

    # Recomputed for its gradient, the reserve takes no memory while it is not in use.
    @jax.checkpoint
    def reserve(value: Array, *args: Any) -> Array:
        mended, enough = _run(*args, settings, RESERVE * pieces)
        return jnp.where(complete, value, jnp.where(enough, mended, failure))

    args = value, parameters, trees
    if fallback is Fallback.FULL:
        return lax.cond(all_in_batch(complete), lambda value, *_: value, reserve, *args)
    mended = lax.cond(
        all_in_batch(complete), lambda value, *_: value, reserve, *lax.stop_gradient(args)
    )
    return mended + jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def _enough_pieces(tree: Tree, breaks: int) -> int:
    """Room for rates several times the tree's own rate of branching."""
    events = 0.0
    if not is_traced(tree):
        events = remembered(tree, "events on a lineage", _events_on_a_lineage)
    return min(int(max(PIECES, 4 * events)), MAX_PIECES // RESERVE) + breaks


def _events_on_a_lineage(tree: Tree) -> float:
    ages, parents = np.asarray(tree.ages, float), np.asarray(tree.parents)
    lengths = (np.take_along_axis(ages, parents.clip(0), -1) - ages) * (parents >= 0)
    return float(np.sum(tree.num_tips) * np.max(tree.root_age) / (lengths.sum() or np.inf))


def _check_states(tree: Tree, states: int) -> None:
    if states > 1 and tree.states is None:
        raise InputError(
            "The tree has no states. Attach them with tree.with_states({name: state})."
        )
    if not tree.has_topology:
        raise InputError("A multitype density needs the tree's shape. Read it with read_tree.")
    if tree.states is not None and tree.states.shape[-1] > states:
        labels = f" ({', '.join(tree.state_names)})" if tree.state_names else ""
        raise InputError(
            f"The tree has {tree.states.shape[-1]} states{labels} and the process {states}. "
            "Number states from 0, and give the process rates for each."
        )
