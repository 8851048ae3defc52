"""The parameters of a multitype process, and what they imply in the long run."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbd.processes.multitype.matrices import inverse
from jaxbd.trees.tree import Array


class Rates(NamedTuple):
    """The first axis runs over epochs, the others over phases. `of` leaves one epoch."""

    birth: Array
    """By the parent's phase; or by that and both children's, and symmetric in those."""
    death: Array
    transition: Array
    """With a zero diagonal."""
    sampling: Array | None
    removal: Array | None

    def of(self, epoch: Array) -> Rates:
        return Rates(*(None if rate is None else rate[epoch] for rate in self))

    @property
    def children_differ(self) -> bool:
        return self.birth.ndim > self.death.ndim

    def splits(self, left: Array, right: Array) -> Array:
        """For each parent, the sum of its birth rates times these values of its children."""
        if self.children_differ:
            return (self.birth * left[..., None, :, None] * right[..., None, None, :]).sum((-1, -2))
        return self.birth * left * right

    def coupling(self, sister: Array) -> Array:
        """The matrix that `splits` is of one child's value, given its sister's."""
        if self.children_differ:
            return (self.birth * sister).sum(-1)
        return jnp.diag(self.birth * sister)

    def mean_matrix(self) -> Array:
        """The rate of change of the mean numbers by phase, if every sample ended its lineage."""
        offspring = self.coupling(jnp.ones_like(self.death))
        leaving = offspring.sum(-1) + self.death + self.transition.sum(-1)
        if self.sampling is not None:
            leaving += self.sampling
        return self.transition + 2 * offspring - jnp.diag(leaving)

    def without_sampling(self) -> Rates:
        """The same population, with its removals as deaths."""
        if self.sampling is None:
            return self
        death = self.death + self.sampling * self.removal
        return Rates(self.birth, death, self.transition, None, None)


class Parameters(NamedTuple):
    rates: Rates
    breaks: Array
    rho: Array
    root: Array | None
    """The weight of each phase at the start; None for FitzJohn's."""
    age: Array | None

    def samples_the_past(self) -> bool:
        return self.rates.sampling is not None


def growth_rate(rates: Rates) -> Array:
    """The dominant eigenvalue of one epoch's mean matrix.

    A shift makes the matrix non-negative, and its powers then grow at the rate that is sought.
    Squaring also copes with equal eigenvalues, and runs on devices that have no `eig`.
    """
    matrix = rates.without_sampling().mean_matrix()
    size = lax.stop_gradient(jnp.abs(matrix).max())
    shift = 2 * jnp.where(size > 0, size, 1)

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        norm = power.sum()
        power /= norm
        return (power[:, :, None] * power).sum(1), weight * jnp.log(norm)

    # More squarings would let rounding tilt the derivative where eigenvalues are equal.
    weights = 0.5 ** jnp.arange(jnp.finfo(matrix.dtype).nmant - 4, dtype=matrix.dtype)
    _, logs = lax.scan(square, matrix / shift + jnp.eye(len(matrix), dtype=matrix.dtype), weights)
    return shift * jnp.expm1(logs.sum())


def survival_forever(rates: Rates) -> Array:
    """The chance of never dying out, by Newton's method, which falls to it steadily from 1."""
    rates = rates.without_sampling()
    matrix = rates.mean_matrix()
    # Damping leaves the solution as it is, and keeps a phase in which nothing happens solvable.
    info = jnp.finfo(matrix.dtype)
    damping = lax.stop_gradient(100 * info.eps * jnp.abs(matrix).max() + info.tiny**0.5)
    damped = damping * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix

    def improve(chance: Array, _: None) -> tuple[Array, None]:
        target = rates.splits(chance, chance) + damping * chance
        return inverse(damped + 2 * rates.coupling(chance)) @ target, None

    return jnp.clip(lax.scan(improve, jnp.ones_like(rates.death), length=info.nmant)[0], 0, 1)
