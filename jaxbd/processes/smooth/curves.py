"""One process whose rates are functions of age."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbd.processes.episodic.hazards import search
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.program import Program
from jaxbd.processes.smooth.panels import just_after
from jaxbd.trees.tree import Array

RATES = ("birth", "death", "sampling", "removal")


class Process(NamedTuple):
    parameters: Parameters
    """Its breaks and events, and the rates that are constant within epochs."""
    curves: dict[str, Program]
    """The other rates. Each maps one age to a flat array, with a value for each of a batch."""
    picks: dict[str, Array]
    """This process's place in that array, for the curves that have a batch."""

    def within(self, ages: Array) -> Array:
        """A function need not be defined before the start, so no age reaches that."""
        last = just_after(self.parameters.age)
        return jnp.where(ages <= last, ages, last)

    def rate(self, name: str, ages: Array) -> Array:
        """None for a sampling rate that is switched off."""
        ages = self.within(ages)
        if name in self.curves:
            values = jax.vmap(self.curves[name])(ages.ravel())
            return values[:, self.picks.get(name, 0)].reshape(ages.shape)
        if (values := getattr(self.parameters, name)) is None:
            return None
        if len(values) == 1:
            return jnp.broadcast_to(values[0], ages.shape)
        return jnp.asarray(values)[search(self.parameters.breaks, ages)]

    def at(self, ages: Array) -> Parameters:
        """The parameters with every rate in the shape of these ages."""
        return self.parameters._replace(**{name: self.rate(name, ages) for name in RATES})

    def is_valid(self, rates: Parameters) -> Array:
        """Whether the functions gave allowed values for all of `rates`."""
        valid = jnp.asarray(True)
        for name in self.curves:
            values = getattr(rates, name)
            valid &= (values >= 0) & ((values <= 1) if name == "removal" else (values < jnp.inf))
        return valid.all()
