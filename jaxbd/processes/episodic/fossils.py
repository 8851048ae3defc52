"""Add the samples of the past to a tree of extant tips.

A condition on the extant tips concerns their tree alone, the *skeleton*. Given that, sampled
ancestors and *doomed* side branches, which leave samples but no extant tip, arise independently
along it. They are drawn by thinning the hazards of `hazards.py`, one node at a time, so no tree is
ever thrown away and the cost grows only with the logarithm of the odds against the condition.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.processes.arithmetic import select
from jaxbd.processes.episodic import hazards as hz
from jaxbd.processes.episodic.hazards import Hazards, Place
from jaxbd.processes.growth import Step, grow
from jaxbd.trees.tree import Array, Kind, Tree

DOOMED = -1
"""In place of the skeleton node that a lineage leads to."""
# Side branches arise on both sides of a skeleton lineage.
_SPEED = 2
_MAX_CANDIDATES = 1e5


class Fossils(NamedTuple):
    whole: Hazards
    extant: Hazards
    levels: Array
    """The scale on which candidates arise along the skeleton."""
    doomed_after: Array
    """The chance that a sampled lineage is doomed, after each mass sampling and burst."""
    doomed_start: Array
    can_be_doomed: Array

    @property
    def too_slow(self) -> Array:
        """Whether a lineage would meet too many candidates: about 2 |birth - death| · age."""
        return self.levels[..., -1] > _MAX_CANDIDATES


def fossils(whole: Hazards, extant: Hazards) -> Fossils:
    parameters, epochs = whole.parameters, whole.epochs
    burst = hz.event_chances(parameters, parameters.burst)
    taken = hz.event_chances(parameters, parameters.mass_sampling)
    removal = jnp.pad(parameters.mass_removal, (0, 1))
    log_u, log_extant = whole.log_u_after[:, hz.BURST], extant.log_u_after[:, hz.BURST]
    gone, extinct = -jnp.expm1(log_u), -jnp.expm1(log_extant)

    samples = jnp.roll(taken, 1) > 0
    if parameters.sampling is not None:
        samples |= (parameters.sampling > 0) & (epochs.old_edge > epochs.young_edge)
    possible = jnp.cumsum(samples) > 0
    before_burst = log_extant - log_u + jnp.log((1 + burst * extinct) / (1 + burst * gone))
    doomed = _doomed(jnp.stack([before_burst, log_extant - log_u], 1), possible[:, None])

    twin = 2 * burst * jnp.exp(log_u) * doomed[:, hz.BURST]
    jumps = [
        jnp.log1p(-taken * removal) - jnp.log1p(-taken),
        jnp.where(twin > 0, jnp.log1p(twin / (1 - burst + 2 * burst * gone)), 0),
        _SPEED * whole.jumps[:, hz.WITHIN],
    ]
    at_start = _doomed(extant.log_u_start - whole.log_u_start, possible[-1])
    return Fossils(whole, extant, hz.accumulate(jnp.stack(jumps, 1)), doomed, at_start, possible)


def _doomed(log_survives: Array, possible: Array) -> Array:
    # A chance that is only rounding would start a lineage for which no candidate is ever taken.
    chance = -jnp.expm1(log_survives)
    return jnp.where(possible & (chance > 64 * jnp.finfo(chance.dtype).eps), chance, 0)


def _doomed_at(table: Fossils, place: Place) -> Array:
    extant = table.extant.epochs.take(place.epoch)
    log_survives = extant.log_sampled(extant.log_y(place.age)) - place.log_u
    return jnp.where(
        place.stage == hz.WITHIN,
        _doomed(log_survives, table.can_be_doomed[place.epoch]),
        table.doomed_after[place.epoch, place.stage % 2],
    )


def _level_at(table: Fossils, age: Array) -> Array:
    """The skeleton's level just after this age, and so after any burst at it."""
    whole = table.whole
    epoch = hz.search(whole.epochs.old_edge[:-1], age, side="left")
    passed = whole.old_product[epoch] - whole.epochs.take(epoch).log_product(age)
    first = table.levels[3 * (len(whole.jumps) - 1 - epoch) + hz.WITHIN]
    return first + _SPEED * jnp.maximum(passed, 0)


def _try_doomed(table: Fossils, level: Array, wait: Array, choice: Array) -> Step:
    """A candidate from the plain process, taken with the chance that it leaves no extant tip."""
    place = hz.locate(table.whole, table.whole.levels, level + wait)
    branching, ancestor = hz.node_chances(table.whole.parameters, place)
    doomed = _doomed_at(table, place)
    kind = jnp.select(
        [
            place.at_present,
            choice < branching * doomed**2,
            choice < branching,
            choice < branching + ancestor * doomed,
            choice < branching + ancestor,
        ],
        [Kind.PADDING, Kind.BRANCHING, Kind.PADDING, Kind.ANCESTOR, Kind.PADDING],
        Kind.SERIAL,
    )
    state = jnp.where(kind == Kind.PADDING, level, place.level), jnp.full_like(kind, DOOMED)
    return Step(place.age, kind, state, state)


def _try_skeleton(
    table: Fossils, goal: Step, state: tuple[Array, Array], wait: Array, choice: Array
) -> Step:
    """The next candidate on the way to `goal`, the skeleton's own next node."""
    level, target = state
    place = hz.locate(table.whole, table.levels, level + wait, _SPEED)
    branching, ancestor = hz.node_chances(table.whole.parameters, place)
    inside, is_sampling = place.stage == hz.WITHIN, place.stage == hz.MASS_SAMPLING
    side = jnp.where(inside, branching * _doomed_at(table, place), branching)
    kind = jnp.where(is_sampling | (choice < side + ancestor / _SPEED), Kind.ANCESTOR, Kind.PADDING)
    kind = jnp.where(choice < side, Kind.BRANCHING, kind)

    stage = 3 * (len(table.whole.jumps) - 1 - place.epoch) + hz.WITHIN
    plain_level = table.whole.levels[stage] + (place.level - table.levels[stage]) / _SPEED
    onward, aside = (place.level, target), (plain_level, jnp.full_like(target, DOOMED))
    to_left = choice < side / 2
    node = Step(place.age, kind, select(to_left, aside, onward), select(to_left, onward, aside))
    # On a break, sampling comes before the skeleton's own burst.
    arrived = (place.age < goal.age) | ((place.age == goal.age) & ~is_sampling)
    return select(arrived | place.at_present, goal, node)


def add_fossils(
    table: Fossils, skeleton: Tree, key: Array, targets: Array, *, capacity: int, exists: Array
) -> Tree:
    """The whole tree, whose starting lineages lead to these nodes of the skeleton or are doomed."""
    dtype = skeleton.ages.dtype
    branches = (skeleton.kinds == Kind.BRANCHING).astype(jnp.int32)
    # Breadth first, the children of the k-th branching are nodes 2k - 1 and 2k.
    right_child = 2 * jnp.cumsum(branches, dtype=jnp.int32)

    def step(keys: Array, state: tuple[Array, Array], is_real: Array) -> Step:
        target = state[1]
        age, right = skeleton.ages[target], right_child[target]
        level = _level_at(table, age)
        goal = Step(age, skeleton.kinds[target], (level, right - 1), (level, right))

        def attempt(carry: tuple[Array, Step]) -> tuple[Array, Step]:
            count, node = carry
            fresh = jax.vmap(jax.random.fold_in, (0, None))(keys, count)
            numbers = hz.wait_and_choice(fresh, dtype)
            tried = select(
                target == DOOMED,
                _try_doomed(table, node.left[0], *numbers),
                _try_skeleton(table, goal, node.left, *numbers),
            )
            tried = jax.tree.map(lambda new, old: new.astype(old.dtype), tried, node)
            return count + 1, select(node.kind == Kind.PADDING, tried, node)

        pending = Step(age, jnp.where(is_real, Kind.PADDING, Kind.EXTANT), state, state)
        return lax.while_loop(lambda c: (c[1].kind == Kind.PADDING).any(), attempt, (0, pending))[1]

    starts = jnp.zeros(len(targets), dtype), targets
    return grow(step, key, starts, skeleton.origin, capacity=capacity, exists=exists)
