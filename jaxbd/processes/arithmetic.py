"""Two arithmetics for one formula: plain floats, and numbers with an unbounded exponent.

A density written against `exp`, `log`, `lift` and the operators runs in either. Logarithms would
extend the range too, but they lose the derivative at an exact zero, such as `death=0`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbd.trees.tree import Array

Number = Any
"""An array under `Plain`, a `Wide` under `Wide`."""


class Plain:
    """Ordinary floating point: fast, and right while nothing underflows."""

    exp = staticmethod(jnp.exp)
    log = staticmethod(jnp.log)
    lift = staticmethod(jnp.asarray)
    lower = staticmethod(jnp.asarray)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wide:
    """The number `mantissa * exp(exponent)`. In a product with an array it stands on the left."""

    mantissa: Array
    exponent: Array

    @staticmethod
    def exp(x: Array) -> Wide:
        return Wide(jnp.ones_like(x), x)

    @staticmethod
    def lift(x: Array) -> Wide:
        return Wide(x, jnp.zeros_like(x))

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.exponent

    def lower(self) -> Array:
        return self._in_units_of(0.0)

    def sum(self) -> Wide:
        unit = _finite_or(self._size().max(), self.exponent.max())
        return Wide(self._in_units_of(unit).sum(), unit)

    def __add__(self, other: Wide) -> Wide:
        size = jnp.maximum(self._size(), other._size())
        unit = _finite_or(size, jnp.maximum(self.exponent, other.exponent))
        return Wide(self._in_units_of(unit) + other._in_units_of(unit), unit)

    def __mul__(self, other: Wide | Array) -> Wide:
        if isinstance(other, Wide):
            return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)
        return Wide(*jnp.broadcast_arrays(self.mantissa * other, self.exponent))

    def __truediv__(self, other: Wide) -> Wide:
        return Wide(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def __getitem__(self, index: Any) -> Wide:
        return Wide(self.mantissa[index], self.exponent[index])

    def _size(self) -> Array:
        mantissa, exponent = lax.stop_gradient((self.mantissa, self.exponent))
        return jnp.log(jnp.abs(mantissa)) + exponent

    def _in_units_of(self, unit: Array) -> Array:
        shift = self.exponent - unit
        # A zero may carry any exponent; uncapped it would give 0 * inf.
        cap = 0.4 * jnp.log(jnp.finfo(shift.dtype).max)
        return self.mantissa * jnp.exp(jnp.where((self.mantissa == 0) & (shift > cap), cap, shift))


Arithmetic = type[Plain] | type[Wide]


def _finite_or(value: Array, other: Array) -> Array:
    return lax.stop_gradient(jnp.where(jnp.isfinite(value), value, other))


def select(condition: Array, yes: Number, no: Number) -> Number:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def stack(numbers: list[Number]) -> Number:
    return jax.tree.map(lambda *parts: jnp.stack(parts, -1), *numbers)


def sum_log(count: Array, factor: Number, using: Arithmetic = Plain) -> Array:
    """The sum of `count * log(factor)`. A count of zero adds nothing to value or derivatives."""
    one = using.lift(jnp.ones_like(count))
    return jnp.sum(count * using.log(select(count != 0, factor, one)))
