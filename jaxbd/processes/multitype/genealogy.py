"""Backwards through a population's history: the tree of its samples, as a coalescent.

Given the counts, an event befalls any lineage of its phase with equal chance. So only ancestors of
samples are followed, and no extinct branch is ever built or pruned.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbd.processes.multitype.events import Design, Tables, one_hot, row, total, uniforms
from jaxbd.processes.multitype.history import History
from jaxbd.processes.multitype.matrices import rows
from jaxbd.trees.tree import Array, Kind

KIND_BITS = 3


class Genealogy(NamedTuple):
    """Lanes come first here. Nodes are numbered from the last one down, as they are met."""

    ages: Array
    parents: Array
    marks: Array
    """The kind of each node, and above those bits a sample's phase."""
    root: Array
    """Negative if there was no room for all nodes."""
    origin: Array
    meets_condition: Array


class _Walk(NamedTuple):
    step: Array
    alive: Array
    followed: Array
    """By phase, how many of the living have sampled descendants."""
    links: Array
    """For each lane: the followed lineages by phase, each node's parent, and a spare entry.

    A lineage is twice its node, plus one if it leads to an extant tip.
    """
    writes: list[tuple[Array, Array]]
    """Still to be written to `links`. Writing before reading spares XLA a copy in every step."""
    randoms: tuple[Array, ...]
    """For this step. Made in the one before, they are not made again for each of their uses."""
    ages: Array
    marks: Array
    root: Array
    age: Array
    running: Array
    meets_condition: Array


def trace_back(
    history: History,
    extant: Array,
    tables: Tables,
    seed: Array,
    stream: Array,
    wanted: Array,
    design: Design,
    nodes: int,
) -> Genealogy:
    """The tree of the serial samples and of `extant` living lineages of each phase."""
    phases, lanes, dtype = design.phases, len(wanted), tables.rho.dtype
    room = (nodes + 1) // 2
    stride, lane = phases * room + nodes + 1, jnp.arange(lanes, dtype=jnp.int32)
    spare = stride - 1

    def randoms(step: Array) -> tuple[Array, ...]:
        waits = [-jnp.log(uniforms(seed, step, stream + 1, dtype)[0])] if design.tips else []
        return *uniforms(seed, step, stream, dtype), *waits

    def written(walk: _Walk) -> Array:
        links = walk.links
        for places, entries in walk.writes:
            links = _write(links, places, entries)
        return links

    def go_back(now: _Walk) -> _Walk:
        step = now.step - 1
        code = jnp.where(now.running, history.codes[step], 0).astype(jnp.int32)
        source, first, second, is_sample = design.decode(code)
        happens = code > 0
        if design.tips:
            # The order of events says nothing about the waits between them.
            rate = total(now.alive * tables.cumulative[0, :-1, -1])
            wait = now.randoms[2] / rate
            # Without sampling at the present, the present is the last sample.
            is_last = is_sample & (now.root == nodes) & (total(tables.rho) == 0)
            age = now.age + jnp.where(happens & (rate > 0) & ~is_last, wait, 0)
        else:
            assert history.ages is not None
            age = jnp.where(happens, history.ages[step], now.age)

        # Take out the lineages that the event left; the last of their phase fills each gap.
        alive, followed, gaps, lasts, found = now.alive, now.followed, [], [], []
        for phase, pick in zip((first, second), now.randoms[:2], strict=True):
            slot, count = (pick * row(alive, phase)).astype(jnp.int32), row(followed, phase)
            found.append(slot < count)
            gaps.append(jnp.where(found[-1], phase * room + slot.clip(max=room - 1), spare))
            lasts.append(jnp.where(found[-1], phase * room + count.clip(max=room) - 1, spare))
            alive -= one_hot(phase, phases)
            followed -= one_hot(phase, phases) * found[-1]
        links = written(now)
        left, right, filler, second_filler = (
            rows(links, lane * stride + at) for at in gaps + lasts
        )
        right = jnp.where(gaps[1] == gaps[0], filler, right)
        second_filler = jnp.where(lasts[1] == gaps[0], filler, second_filler)
        left, right = jnp.where(found[0], left, 0), jnp.where(found[1], right, 0)

        is_node = (found[0] & found[1]) | is_sample
        root = now.root - is_node
        lineage = jnp.where(is_node, 2 * root.clip(0) + ((left | right) & 1), left | right)
        goes_on = (found[0] | found[1] | is_sample) & (source < phases)
        end = jnp.where(goes_on, source * room + row(followed, source).clip(max=room - 1), spare)
        places = [
            *gaps,
            end,
            jnp.where(is_node & found[0], phases * room + (left >> 1), spare),
            jnp.where(is_node & found[1], phases * room + (right >> 1), spare),
        ]
        entries = filler, second_filler, lineage, root, root
        own = lane * (nodes + 1) + jnp.where(is_node & (root >= 0), root, nodes)
        marks = now.marks
        if design.samples_the_past:
            kind = jnp.where(found[0], int(Kind.ANCESTOR), int(Kind.SERIAL))
            mark = jnp.where(is_sample, kind + (source << KIND_BITS), int(Kind.BRANCHING))
            marks = _write(marks, own, mark.astype(marks.dtype))

        sides = [left & 1 == 1, right & 1 == 1] if design.condition == "survival" else found
        is_start = happens & (source == phases)
        return _Walk(
            step,
            alive + one_hot(source, phases),
            followed + one_hot(source, phases) * goes_on,
            links,
            [(lane * stride + at, entry) for at, entry in zip(places, entries, strict=True)],
            randoms(step - 1),
            _write(now.ages, own, age),
            marks,
            root,
            age,
            now.running & ~is_start,
            now.meets_condition | (is_start & sides[0] & sides[design.lineages - 1]),
        )

    through = jnp.cumsum(extant, 0, dtype=jnp.int32).T
    tips = nodes - 1 - (through - extant.T)[..., None] - jnp.arange(room, dtype=jnp.int32)
    from_last = nodes - 1 - jnp.arange(nodes + 1, dtype=jnp.int32)
    phase = total((from_last >= through.T[..., None]).astype(jnp.int32))
    marks = jnp.where(phase < phases, int(Kind.EXTANT) + (phase << KIND_BITS), int(Kind.BRANCHING))
    start = _Walk(
        history.steps,
        history.alive,
        extant,
        jnp.pad(2 * tips.clip(0).reshape(lanes, -1) + 1, [(0, 0), (0, nodes + 1)]).ravel(),
        [(lane * stride + spare, lane)] * 5,
        randoms(history.steps - 1),
        jnp.zeros(lanes * (nodes + 1), dtype),
        marks.astype(jnp.int16).ravel(),
        nodes - through[:, -1],
        jnp.zeros(lanes, dtype),
        wanted,
        jnp.zeros(lanes, bool),
    )
    end = lax.while_loop(lambda now: now.running.any() & (now.step > 0), go_back, start)
    links = written(end).reshape(lanes, -1)
    ages, marks = (a.reshape(lanes, -1)[:, :-1] for a in (end.ages, end.marks))
    parents = links[:, phases * room : -1]
    return Genealogy(ages, parents, marks, end.root, end.age, end.meets_condition)


def _write(buffer: Array, places: Array, values: Array) -> Array:
    return buffer.at[places].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
