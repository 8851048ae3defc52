"""Checks on the arguments of a `MultitypeBirthDeath`, and their expansion to full shape."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxbd.distributions import arguments
from jaxbd.errors import InputError
from jaxbd.processes.multitype.rates import Rates
from jaxbd.trees.tree import Array, array_module, is_traced

_FORMS = {
    "birth": "({k},) or ({k}, {k}, {k})",
    "transition": "({k}, {k})",
}


def in_range(name: str, value: Array) -> Array:
    return arguments.in_range("birth" if name in ("transition", "root") else name, value)


def checked(name: str, value: Any) -> Array:
    array = arguments.as_array(name, value)
    if name not in ("transition", "root"):
        arguments.check_range(name, array)
    elif not is_traced(array) and not np.all(valid := in_range(name, array)):
        raise InputError(
            f"{name} must be finite and zero or more, but it contains {array[~valid].flat[0]:g}."
        )
    return array


def without_diagonal(transition: Any) -> Array:
    """Rates of change between phases, from a matrix whose diagonal is zero or a generator's."""
    matrix = arguments.as_array("transition", transition)
    if matrix.ndim not in (2, 3) or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise InputError(
            f"transition has shape {matrix.shape}. Give a square matrix with a row for each "
            "phase, and a last axis of epochs if it changes."
        )
    is_diagonal = np.eye(len(matrix), dtype=bool).reshape(
        matrix.shape[:2] + (1,) * (matrix.ndim - 2)
    )
    others = array_module(matrix).where(is_diagonal, 0, matrix)
    if not is_traced(matrix):
        diagonal = np.where(is_diagonal, matrix, 0).sum(1)
        if np.any(diagonal) and not np.allclose(diagonal, -others.sum(1), rtol=1e-4, atol=0):
            raise InputError(
                "The diagonal of transition must be zero, or make each row sum to zero. For a "
                "Markovian binary tree's D0, use MultitypeBirthDeath.from_matrices."
            )
    return checked("transition", others)


def by_epoch(name: str, value: Array, phases: int) -> Array:
    """A rate with its axes of phases in full, and then one of epochs that may have length 1."""
    axes = 2 if name == "transition" else 3 if name == "birth" and value.ndim > 2 else 1
    value = value.reshape(value.shape + (1,) * (axes + 1 - value.ndim))
    allowed = (phases, 1) if axes == 1 else (phases,)
    if value.ndim > axes + 1 or not value.size or any(n not in allowed for n in value.shape[:-1]):
        form = _FORMS.get(name, "({k},)").format(k=phases)
        raise InputError(
            f"transition has {phases} phases, so {name} must have shape {form}, and one more axis "
            "if it changes by epoch. For a batch of rates, use jax.vmap."
        )
    return array_module(value).broadcast_to(value, (phases,) * axes + value.shape[-1:])


def count_epochs(rates: Mapping[str, Array], breaks: Array | None) -> int:
    implied = {name: value.shape[-1] for name, value in rates.items() if value.shape[-1] != 1}
    if breaks is not None:
        if breaks.ndim != 1:
            raise InputError("breaks must be one list of ages.")
        implied["breaks"] = len(breaks) + 1
    if len(set(implied.values())) > 1:
        counts = ", ".join(f"{name} implies {count}" for name, count in implied.items())
        raise InputError(
            f"The numbers of epochs do not agree: {counts}. Epochs are the last axis of a rate, "
            "and n of them have n - 1 breaks."
        )
    return max(implied.values(), default=1)


def by_phase(name: str, value: Array, states: Sequence[int]) -> Array:
    """One value for each phase, from one for all, for each state or for each phase."""
    if value.shape == (len(states),):
        return value
    if value.shape in ((), (max(states) + 1,)):
        return array_module(value).broadcast_to(value, max(states) + 1)[np.array(states)]
    raise InputError(
        f"{name} has shape {value.shape}. Give one value for each of the {max(states) + 1} states."
    )


def root_weights(root: Any, states: Sequence[int]) -> Array | None:
    """The weight of each phase, not yet normalised; None for FitzJohn's."""
    if isinstance(root, str):
        arguments.check_choice("root", root, ("equal", "fitzjohn"))
        return None if root == "fitzjohn" else np.ones(len(states))
    if is_traced(root) or np.ndim(root):
        given = checked("root", root)
        if not given.ndim or not (is_traced(given) or given.any()):
            raise InputError("root needs a weight for each state, and one of them above zero.")
        weights = by_phase("root", given, states)
        if len(given) < len(states):
            return weights / np.bincount(states)[np.array(states)]
        return weights
    if not isinstance(root, int | np.integer) or root not in states:
        raise InputError(
            f"root={root!r} is not a state from 0 to {max(states)}. Give one of those, a weight "
            "for each, 'equal' or 'fitzjohn'."
        )
    return (np.array(states) == root).astype(float)


def shown_states(states: Sequence[int] | None, phases: int) -> tuple[int, ...]:
    shown = np.arange(phases) if states is None else np.asarray(states)
    is_list = shown.shape == (phases,) and shown.dtype.kind in "iu"
    if not is_list or set(shown) != set(range(shown.max() + 1)):
        raise InputError(
            f"states must give each of the {phases} phases the state that it shows, numbered from "
            "0 without gaps, such as [0, 1, 0, 1]."
        )
    return tuple(shown.tolist())


def as_rates(values: Mapping[str, Array | None], epochs: int, dtype: Any) -> Rates:
    """With epochs first, and births the same whichever child is called the first."""

    def full(value: Array | None) -> Array | None:
        if value is None:
            return None
        xp = array_module(value)
        wide = xp.broadcast_to(xp.asarray(value, dtype), (*value.shape[:-1], epochs))
        wide = xp.moveaxis(wide, -1, 0)
        return (wide + wide.swapaxes(2, 3)) / 2 if wide.ndim == 4 else wide

    return Rates(*(full(values[name]) for name in Rates._fields))
