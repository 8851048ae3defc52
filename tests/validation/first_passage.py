"""The likelihood of two-state trees that were grown until they first had n living species.

Such a tree is not one that was seen at a fixed time. Nothing happens after its last branching,
the next event ends it, and before that its extinct species never brought the total to n. The
chance of the last is solved on a lattice of their numbers, with the tree's own lineages in their
expected states. All else is exact.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxbd import MultitypeBirthDeath

LATTICE, TERMS, MOST_JUMPS = 16, 40, 22.0


class FirstPassage:
    """Its methods take the two birth, death and transition rates in one vector."""

    def __init__(self, trees):
        tips = int(trees.num_tips[0])
        self.last = trees.ages[:, tips - 2]
        self.counts = trees.states.sum(1)
        ages = (trees.ages - self.last[:, None]).clip(0)
        self.trees = replace(trees, ages=ages, origin=trees.origin - self.last)
        edges = np.column_stack([self.trees.origin, ages[:, : tips - 1]])
        self.lengths, middles = -np.diff(edges), (edges[:, 1:] + edges[:, :-1]) / 2
        # A lineage's state probabilities are interpolated between the ends of its branch.
        self.weights = np.zeros((*middles.shape, ages.shape[1]))
        self.weights[:, 0, 0] = 1
        above = np.take_along_axis(ages, trees.parents.clip(0), 1)
        alive = (ages[:, None] < middles[..., None]) & (middles[..., None] < above[:, None])
        tree, interval, node = np.nonzero(alive)
        share = (middles[tree, interval] - ages[tree, node]) / (above - ages)[tree, node]
        np.add.at(self.weights, (tree, interval, node), 1 - share)
        np.add.at(self.weights, (tree, interval, trees.parents[tree, node]), share)

    def process(self, rates):
        options = {"age": self.trees.origin, "root": 0, "start": "stem", "condition": "none"}
        return MultitypeBirthDeath.bisse(*rates.reshape(3, 2), **options)

    def without_barrier(self, rates):
        process, ending = self.process(rates), self.counts @ rates.reshape(3, 2).sum(0)
        survival = 1 - np.asarray(process.extinction_probability())[0]
        if survival < 1e-6:
            return np.full(len(ending), -np.inf)
        return (
            np.asarray(process.log_prob(self.trees))
            + np.log(ending / survival)
            - ending * self.last
        )

    def barrier(self, rates):
        lineages = self.weights @ np.asarray(self.process(rates).ancestral_states(self.trees))
        return np.asarray(_log_never_full(rates, lineages.transpose(1, 2, 0), self.lengths.T))


@jax.jit
def _log_never_full(rates, lineages, lengths):
    birth, death, change = rates.reshape(3, 2)
    first, second = np.indices((LATTICE, LATTICE))[..., None, None]
    leaving = first * (birth + death + change)[0] + second * (birth + death + change)[1]

    def moved(mass, down, right):
        return jnp.pad(mass, [(1, 1), (1, 1), (0, 0), (0, 0)])[1 - down :, 1 - right :][
            :LATTICE, :LATTICE
        ]

    def interval(mass, own):
        (arrivals, length, room), fastest = own, leaving.max()
        allowed = first + second <= jnp.stack([room, 2 * LATTICE])[:, None]
        # Only the first intervals are this long, and they bear on both chances alike.
        length = jnp.minimum(length, MOST_JUMPS / fastest)

        def add_term(order, state):
            term, total = state
            term = (
                (fastest - leaving) * term
                + moved(term * (first * birth[0] + arrivals[0]), 1, 0)
                + moved(term * (second * birth[1] + arrivals[1]), 0, 1)
                + moved(term * first * death[0], -1, 0)
                + moved(term * second * death[1], 0, -1)
                + moved(term * first * change[0], -1, 1)
                + moved(term * second * change[1], 1, -1)
            ) * (allowed * length / order)
            return term, total + term

        _, mass = jax.lax.fori_loop(1, TERMS, add_term, (mass * allowed, mass * allowed))
        return mass / mass[:, :, 1].sum((0, 1)), None

    start = jnp.zeros((LATTICE, LATTICE, 2, lengths.shape[1])).at[0, 0].set(1)
    room = np.arange(len(lengths))[::-1]
    mass, _ = jax.lax.scan(interval, start, (2 * birth[:, None] * lineages, lengths, room))
    return jnp.log(mass[0, 0, 0] / mass[0, 0, 1])
