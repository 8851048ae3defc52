"""Many trees from one process, scored at the cost of one."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Independent

from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.errors import InputError
from jaxbd.processes.arithmetic import Wide
from jaxbd.processes.episodic import flow
from jaxbd.processes.episodic.tally import age_tolerance
from jaxbd.trees.tree import Array, Kind, Tree, is_traced


class Forest(Independent):
    """The sum of a stem process's densities over a fixed batch of trees, each from its origin.

    The topology never enters a density, so a forest is one tree in which every stem but the oldest
    starts with a branching. The rates of those branchings are then taken out again.

    Args:
        process: With `age=forest.origin`, `start="stem"`, condition "sampled" or "none", no
            events at breaks, and rates and breaks that all trees share.
    """

    def __init__(self, process: EpisodicBirthDeath) -> None:
        if process.start != "stem" or process.condition not in ("sampled", "none"):
            raise InputError("A forest needs start='stem', and condition 'sampled' or 'none'.")
        events = process.mass_extinction, process.burst, process.mass_sampling
        if is_traced(events) or any(np.any(event) for event in events):
            raise InputError("A forest takes no events at breaks. Score its trees as a batch.")
        super().__init__(process, len(process.batch_shape))

    def log_prob(self, value: Tree) -> Array:
        process, joined = self.base_dist, _join(value)
        whole = EpisodicBirthDeath(
            process.birth,
            process.death,
            process.sampling,
            age=joined.origin,
            breaks=process.breaks,
            rho=process.rho,
            removal=process.removal,
            start="stem",
            condition="none",
        )
        breaks = np.asarray(process.breaks)
        origins, counts = np.unique(value.origin, return_counts=True)
        epoch = np.searchsorted(breaks, origins + age_tolerance(joined), side="right")
        parameters = jax.tree.map(lambda a: jnp.asarray(a, float), whole._parameters())
        grafts = counts - (origins == origins[-1])
        total = whole.log_prob(joined) - jnp.sum(grafts * jnp.log(parameters.birth[epoch]))
        if process.condition == "sampled":
            epoch = np.searchsorted(breaks, origins)
            at_edges = flow.generator(parameters), flow.passage(parameters, Wide).young
            generator, young = jax.tree.map(lambda a: a[epoch], at_edges)
            entries, _ = flow.propagator(generator, origins - np.append(0, breaks)[epoch], Wide)
            total -= jnp.sum(counts * Wide.log(flow.advance(young, entries)[0].sampled))
        return jnp.where(total < jnp.inf, total, -jnp.inf)


def _join(forest: Tree) -> Tree:
    used, origins = forest.kinds != Kind.PADDING, np.sort(forest.origin)[::-1]
    ages = np.concatenate([origins[1:], forest.ages[used]])
    kinds = np.concatenate([np.full(len(origins) - 1, Kind.BRANCHING, np.int8), forest.kinds[used]])
    order = np.argsort(-ages, kind="stable")
    parents = np.arange(-1, len(ages) - 1, dtype=np.int32)
    tolerance = np.max(forest.tolerance)
    return Tree(ages[order], parents, kinds[order], origins[0], tolerance, has_topology=False)
