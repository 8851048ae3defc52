"""From the states that a user gives by name to an array."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbd.errors import InputError

MAX_STATES = 1000


def encode_states(
    names: Sequence[str],
    is_sample: np.ndarray,
    states: Mapping[str, Any],
    order: Sequence[Any] | None,
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The states that each node may be in, and their labels unless they are numbers."""
    if not hasattr(states, "items"):
        raise InputError("Give the states as a dictionary from each tip's name to its state.")
    possible = _by_node(names, is_sample, dict(states.items()))
    seen = set().union(*possible.values())
    labels = None
    if order is None and all(isinstance(state, int) for state in seen):
        if wrong := [state for state in seen if not 0 <= state < MAX_STATES]:
            raise InputError(
                f"States are numbered from 0, and {wrong[0]} is not one. Give None if unknown."
            )
        order = range(max(seen, default=0) + 1)
    else:
        order = sorted(seen, key=str) if order is None else [_plain(state) for state in order]
        labels = tuple(map(str, order))
        if len(set(labels)) < len(labels):
            raise InputError(f"Two of the states {order} have one label. Spell each in one way.")
    column = {state: at for at, state in enumerate(order)}
    if strays := sorted(seen - set(column), key=str):
        raise InputError(f"The state {strays[0]!r} is not in order={order}. Add it.")
    allowed = np.zeros((len(names), len(column)), bool)
    for node, own in possible.items():
        allowed[node, [column[state] for state in own]] = True
    return allowed, labels


def _by_node(
    names: Sequence[str], is_sample: np.ndarray, states: dict[str, Any]
) -> dict[int, set[Any]]:
    def key(name: Any) -> str:
        return str(name).replace(" ", "_")

    spellings = Counter(map(key, states))
    loose = {key(name): state for name, state in states.items() if spellings[key(name)] == 1}
    possible, missing = {}, []
    for node in np.flatnonzero(is_sample).tolist():
        name = names[node]
        if name in states or key(name) in loose:
            state = states[name] if name in states else loose[key(name)]
            is_several = isinstance(state, Collection) and not isinstance(state, str)
            own = set(map(_plain, state if is_several else [state]))
            if not own:
                raise InputError(f"{name!r} has an empty set of states. Give None if unknown.")
            possible[int(node)] = set() if None in own else own
        else:
            missing.append(name)
    if missing:
        raise InputError(
            f"{len(missing)} of the tree's samples have no state, such as "
            f"{', '.join(map(repr, missing[:3]))}. Give None for those that are unknown."
        )
    return possible


def _plain(state: Any) -> Any:
    # A column of a data frame turns into floats as soon as one value is missing.
    if isinstance(state, int | float | np.number | np.bool_):
        if state != state:
            return None
        if not float(state).is_integer():
            raise InputError(f"{state} is not a state. Give whole numbers from 0, or labels.")
        return int(state)
    return state
