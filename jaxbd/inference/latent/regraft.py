"""The topology move: prune a subtree, score every place for it in one pass, and draw one.

Each candidate branch gets a random age for the new node, or for a fossil the chance to become an
ancestor on it. With those as auxiliary variables, the draw is a Gibbs step on the sequence
likelihood, and a Metropolis step then takes in the rest of the model. The candidates are the
branches within some levels below a random ancestor, a set that each of them is as likely to reach.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbd.sequences.evolution import Evolution
from jaxbd.sequences.pruning import (
    Partials,
    Patterns,
    downward,
    pipeline,
    prune,
    put,
    take,
    total,
    upward,
)
from jaxbd.sequences.substitution import spectrum
from jaxbd.trees.genealogy import Genealogy, by_doubling, postorder, siblings
from jaxbd.trees.tree import Array

LEVELS = 2, 3, 4, 5, 0
LEVEL_SHARES = 0.35, 0.35, 0.15, 0.1, 0.05
"""How far moves reach, and how often; 0 is the whole tree."""
PRECISION = jnp.float32
"""Of the pruning. It leaves errors of about 1e-4 in the log odds of two places."""


class _Part:
    """One alignment's fixed quantities."""

    def __init__(self, evolution: Evolution, patterns: Patterns) -> None:
        self.evolution, self.patterns = evolution, patterns
        self._spectrum = spectrum(evolution.exchangeabilities, evolution.frequencies)

    def matrices(self, slots: Array, durations: Array) -> Array:
        """For these durations at the rates of these slots."""
        lengths = (self.evolution.clock[slots] * durations)[..., None] * self.evolution.site_rates
        return self._spectrum.transitions(lengths).astype(PRECISION)

    def prune(self, genealogy: Genealogy) -> Partials:
        matrices = self.matrices(np.arange(len(genealogy.ages)), genealogy.durations)
        return prune(matrices, self.patterns.states, postorder(genealogy.parents))

    @property
    def at_root(self) -> Array:
        at_root = self.evolution.at_root.astype(PRECISION)[..., None]
        return jnp.broadcast_to(at_root, (*at_root.shape[:2], len(self.patterns.counts)))


class _Shape:
    """A tree, from which a subtree may be missing, ready for walks along it."""

    def __init__(self, genealogy: Genealogy, sibling: Array) -> None:
        self.parents, self.sibling, self.durations = genealogy.parents, sibling, genealogy.durations

    def path(self, slot: Array) -> tuple[Array, Array]:
        """The slot and its ancestors, and how many there are."""
        size = len(self.parents)

        def climb(at: Array, _: None) -> tuple[Array, Array]:
            return jnp.where(at < size, take(self.parents, at), size), at

        found = lax.scan(climb, slot.astype(self.parents.dtype), length=size // 2 + 2)[1]
        return found, jnp.sum(found < size)


class Regraft:
    """Moves for fixed parameters.

    Args:
        log_prior: The rest of the model's log density, for any tree.
        start: The age of the top of the root's branch; that of the root for a crown start.
        may_be_ancestor: For each sample.
    """

    def __init__(
        self,
        sequences: Sequence[tuple[Evolution, Patterns]],
        log_prior: Callable[[Genealogy], Array],
        start: Array,
        crown: bool,
        may_be_ancestor: np.ndarray,
    ) -> None:
        self._parts = [_Part(*each) for each in sequences]
        self._log_prior, self._start, self._crown = log_prior, start, crown
        self._may_be_ancestor = np.pad(may_be_ancestor, (0, len(may_be_ancestor) - 1))

    def sweep(self, key: Array, genealogy: Genealogy, moves: Array) -> tuple[Genealogy, Array]:
        """The new tree, and the share of moves that took a subtree to another branch."""
        partials = [part.prune(genealogy) for part in self._parts]
        # One more slot, for an anchor above the root.
        outside = [jnp.zeros_like(jnp.concatenate([x, x[:1]])) for x, _ in partials]

        def turn(i: Array, state: Any) -> Any:
            *kept, changes = state
            *kept, changed = self._move(jax.random.fold_in(key, i), i == 0, *kept)
            return *kept, changes + changed

        # The first turn only learns the prior, which is then compiled once.
        state = genealogy, jnp.zeros(()), partials, outside, 0
        genealogy, *_, changes = lax.fori_loop(0, moves + 1, turn, state)
        return genealogy, changes / moves

    def _move(
        self, key: Array, idle: Array, old: Genealogy, prior: Array, partials: Any, outside: Any
    ) -> tuple[Any, ...]:
        size, own = len(old.parents), jnp.arange(len(old.parents), dtype=jnp.int32)
        uniform = jax.random.uniform(key, (size + 5,))
        sibling = siblings(old.parents)
        subtree = (uniform[0] * size).astype(jnp.int32)
        is_ancestor = jnp.pad(old.ancestors, (0, size - len(old.ancestors)))
        stays = idle | old.is_root[subtree] | is_ancestor[sibling[subtree]]
        stays |= self._crown & old.of_parent(old.is_root, False)[subtree]
        node, home = jnp.minimum(old.parents[subtree], size - 1), sibling[subtree]

        # The subtree hangs from `node`, which points to itself while it is out of the tree.
        pruned = old._replace(
            parents=old.parents.at[home].set(old.parents[node]).at[node].set(node)
        )
        shape = _Shape(pruned, sibling.at[home].set(sibling[node]).at[sibling[node]].set(home))
        top = pruned.of_parent(old.ages, self._start)
        foot = jnp.maximum(old.ages, old.ages[subtree])
        anchor, climbed, near = _neighbourhood(uniform[1:3], shape, home, node)
        candidate = near & (top > foot) & ~stays
        ages, as_ancestor, log_weights = self._offers(uniform[5:], old, subtree, home, foot, top)

        partials = self._refresh(partials, shape, home, jnp.where(stays, 0, climbed))
        outside = self._descend(outside, partials, shape, anchor, stays)
        # A root at the start has no branch, but is on the way to those below it.
        visited = candidate | (near & pruned.is_root & ~stays)
        scores, outside = self._score(
            outside, partials, shape, visited, (subtree, node), old.ages, ages
        )
        odds = jnp.where(candidate, scores + log_weights, -jnp.inf)
        running = jnp.cumsum(jnp.exp(odds - odds.max()))
        chosen = jnp.sum(running <= uniform[3] * running[-1]).astype(jnp.int32)

        count = len(old.ancestors)
        new = Genealogy(
            pruned.parents.at[node].set(pruned.parents[chosen]).at[chosen].set(node),
            old.ages.at[node].set(ages[chosen]),
            jnp.where(own[:count] == subtree, as_ancestor[chosen], old.ancestors),
        )
        stays |= ~candidate[chosen] | ~jnp.isfinite(odds[home] + running[-1])
        new = _choose(stays, old, new)
        new_prior = self._log_prior(new)
        # An ancestor was offered as if its density were that of a whole branch of new nodes.
        guessed = jnp.where(as_ancestor, jnp.log(top - foot), 0)
        accepts = jnp.log(uniform[4]) < new_prior - prior + guessed[home] - guessed[chosen]
        accepts &= ~stays
        new, prior = _choose(accepts, new, old), jnp.where(accepts | idle, new_prior, prior)
        whole = _Shape(new, siblings(new.parents))
        partials = self._refresh(partials, whole, subtree, jnp.where(candidate.any(), size, 0))
        return new, prior, partials, outside, accepts & (chosen != home)

    def _offers(
        self, uniform: Array, old: Genealogy, subtree: Array, home: Array, foot: Array, top: Array
    ) -> tuple[Array, Array, Array]:
        """For each branch: the new node's age, whether it is a sampled ancestor, and minus the log
        density of that offer. The subtree's own branch offers what it has now."""
        own, age = jnp.arange(len(foot)), old.ages[subtree]
        splits = jnp.asarray(self._may_be_ancestor)[subtree] & (old.ages < age)
        as_ancestor = splits & (uniform < 0.5)
        # By the arcsine law: the likelihood often wants a node close to one end.
        shares = jnp.sin(jnp.pi / 2 * jnp.where(splits, 2 * uniform - 1, uniform)) ** 2
        ages = jnp.where(as_ancestor, age, foot + shares * (top - foot))
        ages = jnp.where(own == home, old.ages[old.parents[subtree]], ages)
        as_ancestor = jnp.where(own == home, ages == age, as_ancestor)
        room = jnp.where(as_ancestor, top - foot, jnp.pi * jnp.sqrt((ages - foot) * (top - ages)))
        return ages, as_ancestor, jnp.log(room * (1 + splits))

    def _refresh(self, partials: Any, shape: _Shape, slot: Array, most: Array) -> Any:
        """Recompute up to `most` of the slot's ancestors."""
        path, length = shape.path(slot)

        def fetch(partials: Any, i: Array) -> Any:
            child = take(path, i)
            pair = jnp.stack([child, take(shape.sibling, child)])
            return take(shape.parents, child), [
                (part.matrices(pair, shape.durations[pair]), [take(each.vectors, c) for c in pair])
                for part, each in zip(self._parts, partials, strict=True)
            ]

        def work(partials: Any, fetched: Any) -> Any:
            return [
                each.put(fetched[0], upward(matrices[0], left) * upward(matrices[1], right))
                for each, (matrices, (left, right)) in zip(partials, fetched[1], strict=True)
            ]

        return pipeline(jnp.minimum(length - 1, most), fetch, work, partials)

    def _beside(self, partials: Any, shape: _Shape, slot: Array) -> list[tuple[Array, ...]]:
        """What a step down to this slot needs: the matrices of its own branch and its sibling's,
        the sibling's vector, and their parent's factor."""
        pair = jnp.stack([slot, take(shape.sibling, slot)])
        return [
            (
                part.matrices(pair, shape.durations[pair]),
                take(each.vectors, pair[1]),
                take(each.factors, take(shape.parents, slot)),
            )
            for part, each in zip(self._parts, partials, strict=True)
        ]

    def _descend(
        self, outside: Any, partials: Any, shape: _Shape, anchor: Array, stays: Array
    ) -> Any:
        """Store at the anchor the likelihood of all that is not below it."""
        path, length = shape.path(anchor)

        def fetch(_: Any, i: Array) -> Any:
            return self._beside(partials, shape, take(path, jnp.maximum(length - 2 - i, 0)))

        def work(vectors: Any, fetched: Any) -> Any:
            return [
                downward(matrices[0], vector * factor * upward(matrices[1], beside))
                for vector, (matrices, beside, factor) in zip(vectors, fetched, strict=True)
            ]

        first = [part.at_root for part in self._parts]
        found = pipeline(jnp.where(stays, 0, length - 1), fetch, work, first)
        return [put(each, anchor, vector) for each, vector in zip(outside, found, strict=True)]

    def _score(
        self,
        outside: Any,
        partials: Any,
        shape: _Shape,
        visited: Array,
        moving: tuple[Array, Array],
        ages: Array,
        offered: Array,
    ) -> tuple[Array, Any]:
        """The log likelihood, less a constant, with the subtree on each visited branch."""
        (subtree, node), size = moving, len(ages)
        order = jnp.argsort(jnp.where(visited, -ages, jnp.inf)).astype(jnp.int32)
        hanging = [take(each.vectors, subtree) for each in partials]
        tops = ages + shape.durations

        def fetch(state: Any, i: Array) -> Any:
            slot = take(order, i)
            is_root, age = take(shape.parents, slot) == size, take(offered, slot)
            slots = jnp.stack([node, slot, subtree])
            pieces = jnp.stack(
                [take(tops, slot) - age, age - take(ages, slot), age - ages[subtree]]
            )
            return (
                slot,
                is_root,
                [
                    (
                        *beside,
                        take(vectors, take(shape.parents, slot)),
                        take(each.vectors, slot),
                        part.matrices(slots, pieces.clip(0)),
                    )
                    for part, each, vectors, beside in zip(
                        self._parts,
                        partials,
                        state[1],
                        self._beside(partials, shape, slot),
                        strict=True,
                    )
                ],
            )

        def work(state: Any, fetched: Any) -> Any:
            (slot, is_root, inputs), score, outside = fetched, 0.0, []
            for part, vectors, hangs, (matrices, beside, factor, above, own, pieces) in zip(
                self._parts, state[1], hanging, inputs, strict=True
            ):
                top = jnp.where(is_root, part.at_root, above * factor * upward(matrices[1], beside))
                joined = (
                    downward(pieces[0], top) * upward(pieces[1], own) * upward(pieces[2], hangs)
                )
                score += jnp.sum(part.patterns.counts * jnp.log(total(joined)).astype(ages.dtype))
                outside.append(put(vectors, slot, downward(matrices[0], top)))
            return put(state[0], slot, jnp.asarray(score, ages.dtype)), outside

        return pipeline(visited.sum(), fetch, work, (jnp.zeros_like(ages), outside))


def _neighbourhood(uniform: Array, shape: _Shape, home: Array, node: Array) -> tuple[Array, ...]:
    """The anchor, which may be above the root; the levels climbed to it; and what is near it."""
    size, most = len(shape.parents), max(LEVELS)
    levels = jnp.array(LEVELS)[jnp.sum(uniform[0] >= np.cumsum(LEVEL_SHARES)[:-1])]
    # A line of slots above the root gives every branch as many anchors.
    parents = jnp.append(shape.parents, size + 1 + jnp.arange(most, dtype=jnp.int32))
    table = lax.scan(lambda up, _: (parents[up], up), shape.parents, length=most)[1]
    climbed = 1 + (uniform[1] * levels).astype(jnp.int32)
    anchor = table[climbed - 1, home]
    near = jnp.any((table == anchor) & (np.c_[:most] < levels), 0)
    is_out = by_doubling(shape.parents, lambda out, up: out | out[up], np.arange(size + 1) == node)
    return (
        jnp.where(levels > 0, jnp.minimum(anchor, size), size),
        jnp.where(levels > 0, climbed, size),
        jnp.where(levels > 0, near, ~is_out[:-1]),
    )


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
