"""The parameters of one episodic process."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxbd.trees.tree import Array


class Parameters(NamedTuple):
    """Rates for n epochs, youngest first, and probabilities for the n - 1 breaks between them.

    None switches a part off, so that it costs nothing. The last epoch has no older end, and
    whatever lies at or beyond `age` has no effect. At a break the order in forward time is
    sampling, mass extinction, burst.
    """

    birth: Array
    death: Array
    sampling: Array | None
    removal: Array
    breaks: Array
    age: Array
    rho: Array
    mass_extinction: Array | None
    burst: Array | None
    mass_sampling: Array | None
    mass_removal: Array

    def widths(self) -> Array:
        """How long the process spends in each epoch."""
        edges = jnp.where(self.breaks < self.age, self.breaks, self.age)
        return jnp.append(edges, self.age) - jnp.pad(edges, (1, 0))

    def at_old_edges(self, probability: Array | None) -> Array | None:
        """An event's probability at the old edge of each epoch: 0 where the process never is."""
        if probability is None:
            return None
        return jnp.pad(jnp.where(self.breaks < self.age, probability, 0), (0, 1))

    def samples_the_past(self) -> bool:
        return self.sampling is not None or self.mass_sampling is not None

    def extant_only(self) -> Parameters:
        """The same population, sampled at the present alone: removals become deaths."""
        death, killed = self.death, self.mass_extinction
        if self.sampling is not None:
            death = death + self.sampling * self.removal
        if self.mass_sampling is not None:
            removed = self.mass_sampling * self.mass_removal
            killed = removed if killed is None else killed + (1 - killed) * removed
        return self._replace(death=death, sampling=None, mass_extinction=killed, mass_sampling=None)
