"""Checks on a process's arguments. Concrete values raise; traced ones are judged on the device."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbd.errors import InputError
from jaxbd.trees.tree import Array, is_traced

PER_EPOCH = ("birth", "death", "sampling", "removal")
PER_BREAK = ("breaks", "mass_extinction", "burst", "mass_sampling", "mass_removal")
PER_PROCESS = ("age", "rho")
_RATES = ("birth", "death", "sampling")


def as_array(name: str, value: Any) -> Array:
    """A float array, kept on the host unless traced, so that it stays concrete under `jit`."""
    if value is None:
        raise InputError(f"{name} must be a number or an array of numbers, not None.")
    if is_traced(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0
    try:
        array = np.asarray(value)
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}.") from error


def check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name}={value!r} is not known. Choose from: {', '.join(choices)}.")


def in_range(name: str, value: Array) -> Array:
    """Which elements of an argument are allowed."""
    if name in _RATES:
        return (value >= 0) & (value < np.inf)
    if name == "age":
        return (value > 0) & (value < np.inf)
    if name == "breaks":
        xp = jnp if is_traced(value) else np
        return xp.diff(value, prepend=0) > 0
    return (value >= 0) & (value <= 1)


def check_range(name: str, value: Array) -> None:
    if is_traced(value) or np.all(valid := in_range(name, value)):
        return
    if name in _RATES:
        rule = "a finite rate, zero or more"
    else:
        rule = {
            "age": "a positive, finite time before the present",
            "breaks": "positive ages in strictly increasing order, youngest first",
        }.get(name, "a probability, from 0 to 1")
    raise InputError(f"{name} must be {rule}, but it contains {value[~valid].flat[0]:g}.")


def count_epochs(values: Mapping[str, Array]) -> int:
    """The number of epochs on which the arguments agree. A last axis of length 1 broadcasts."""
    implied = {}
    for name, value in values.items():
        if name not in PER_PROCESS and value.ndim and (value.shape[-1] != 1 or name == "breaks"):
            implied[name] = value.shape[-1] + (name in PER_BREAK)
    if len(set(implied.values())) > 1 or 0 in implied.values():
        lengths = ", ".join(f"{name} has {values[name].shape[-1]}" for name in implied)
        raise InputError(
            f"The lengths do not agree: {lengths}. With n epochs, give n values of each rate "
            "and n - 1 breaks and event probabilities, or one value for all."
        )
    one_event = any(values[name].ndim for name in PER_BREAK if name in values)
    return max(implied.values(), default=1 + one_event)


def batch_shape(values: Mapping[str, Array]) -> tuple[int, ...]:
    shapes = {name: v.shape if name in PER_PROCESS else v.shape[:-1] for name, v in values.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        batched = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The batch shapes do not broadcast: {batched}. The last axis of a rate runs over "
            "epochs; for one constant rate a tree, pass rate[:, None]."
        ) from error
