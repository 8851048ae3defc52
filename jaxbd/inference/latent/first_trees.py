"""Ages and parameters for each chain's starting topology, such that the model allows them."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from jaxbd.errors import InputError
from jaxbd.inference.latent import start
from jaxbd.inference.latent.joint import Joint
from jaxbd.inference.latent.ratios import Ratios
from jaxbd.inference.latent.step import TreeState
from jaxbd.inference.start import new_key
from jaxbd.inference.target import Draw
from jaxbd.inference.workers import Workers
from jaxbd.processes.program import Program, trace
from jaxbd.trees.genealogy import Genealogy
from jaxbd.trees.tree import Array

START_TRIES, START_DRAWS = 200, 5


def starting_trees(
    joint: Joint, chains: int, random: np.random.Generator, workers: Workers
) -> list[TreeState]:
    """The tree's parameters are medians of a few draws from their prior."""
    start.check_constraints(joint.taxa, joint.constraints)
    apart = start.distances(joint.taxa, joint.alignments.values())

    def topology() -> Genealogy:
        return start.starting_topology(
            joint.taxa, joint.constraints, apart, random, sides_survive=joint.sides_survive
        )

    def attempt(genealogy: Genealogy, coordinates: Array, key: Array, plain: Array) -> Any:
        def draw(key: Array) -> Array:
            # Arrays, such as frequencies, start near the middle: their samplers compile slowly.
            near = {
                name: 0.3 * jax.random.normal(jax.random.fold_in(key, at), shape)
                for at, (name, shape) in enumerate(joint.own.others.items())
                if shape
            }
            drawn = Draw(joint.on_ladder, joint.layout, near, key, np.True_)
            with joint.layout.tracing():
                handlers.seed(drawn, key)()
            return jnp.concatenate(
                [jnp.zeros(0), *(drawn.values[n].ravel() for n in joint.own.others)]
            )

        draws = jax.lax.map(draw, jax.random.split(jax.random.wrap_key_data(key), START_DRAWS))
        own = jnp.where(plain, draws[0], jnp.median(draws, 0))
        found = joint.trace(
            joint.any_process, own, partial(Ratios(genealogy, joint.bounds).place, coordinates)
        )
        holds = [
            found.sites[f"{c.name}_constraint"]["fn"].log_factor > -jnp.inf
            for c in joint.constraints
        ]
        return (
            TreeState(own, found.genealogy),
            jnp.isfinite(found.log_jacobian),
            holds,
            found.process.age,
        )

    def arguments(genealogy: Genealogy, turn: int) -> tuple[Any, ...]:
        coordinates = start.even_coordinates(genealogy.parents, random)
        # Later turns try samples all over their ranges, and the tails of the priors.
        coordinates[: len(joint.taxa)] += random.normal(0, 4 * turn / START_TRIES, len(joint.taxa))
        return genealogy, coordinates, new_key(random), np.bool_(turn >= 10)

    trees, program = [], trace(attempt, *arguments(topology(), 0))
    for _ in range(chains):
        ages = []
        for turn in range(START_TRIES):
            if turn % 20 == 0:
                genealogy = topology()
            ((tree, ordered, holds, age),) = workers.map(
                Program.__call__, [(program, *arguments(genealogy, turn))]
            )
            ages.append(age)
            if ordered and all(holds):
                trees.append(tree)
                break
        else:
            raise InputError(_no_start(joint, holds, np.array(ages)))
    return trees


def _no_start(joint: Joint, holds: list[bool], ages: np.ndarray) -> str:
    taxa = joint.taxa
    needs = [(taxa.youngest.max(), f"the sample {taxa.names[taxa.youngest.argmax()]!r}")]
    needs += [(each.youngest, f"the clade {each.name!r}") for each in joint.constraints]
    age, what = max(needs)
    if ages.max() <= age:
        return (
            f"The process must start before {what}, at {age:g}, but the oldest of {len(ages)} "
            f"draws of its age was {ages.max():g}. Give the root or the origin an older prior."
        )
    broken = [repr(c.name) for c, held in zip(joint.constraints, holds, strict=True) if not held]
    return (
        f"No tree was found that fits the ages of the samples and of the root or origin"
        f"{' with the clades ' + ', '.join(broken) if broken else ''}. Check that these can all "
        "hold" + " in the fixed topology" * (taxa.topology is not None) + "."
    )
