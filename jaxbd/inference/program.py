"""A traced function with its data taken out as arguments, so that compiled code can be reused.

A model is traced with concrete data, which lets a density compress its tree on the host. The
numbers in the trace then become the leaves of a pytree, and its structure the static part: another
tree of similar size gives an equal structure, and `jit` and the persistent cache see the same code.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxbd.trees.tree import Array


@dataclass(frozen=True)
class _Code:
    fingerprint: Hashable
    outputs: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """Call it like the traced function. It cannot be differentiated: trace the gradient instead."""

    constants: list[Array]
    literals: Array
    code: _Code = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        values = [*self.literals, *jax.tree.leaves(args)]
        return self.code.outputs.unflatten(
            jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *values)
        )


def trace(function: Callable[..., Any], *examples: Any) -> Program:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, dtype = closed.jaxpr, jax.numpy.result_type(float)
    lifted: list[tuple[Var, Any]] = []

    def lift(atom: Any) -> Any:
        if isinstance(atom, Literal) and atom.aval.dtype == dtype and not atom.aval.shape:
            lifted.append((Var(atom.aval), atom.val))
            return lifted[-1][0]
        return atom

    equations = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    inputs = [*jaxpr.constvars, *(var for var, _ in lifted), *jaxpr.invars]
    debug_info = jaxpr.debug_info._replace(arg_names=None)
    opened = Jaxpr([], inputs, outputs, equations, jaxpr.effects, debug_info)
    code = _Code(_Hashed(_fingerprint(opened, {})), jax.tree.structure(shapes), opened)
    literals = np.array([value for _, value in lifted], dtype)
    return Program(*jax.device_put(([np.asarray(c) for c in closed.consts], literals)), code)


class _Hashed(tuple):
    """A large tuple that is hashed once, since `jit` hashes its static parts on every call."""

    def __init__(self, _: tuple) -> None:
        self._hash = super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def _fingerprint(value: Any, seen: dict[int, Any]) -> Any:
    """Equal for two traces only if they compute the same function of their arguments."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if id(value) not in seen:
            seen[id(value)] = value, _jaxpr_fingerprint(value, seen)
        return seen[id(value)][1]
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, seen) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    return value if isinstance(value, Hashable) else object()


def _jaxpr_fingerprint(value: Any, seen: dict[int, Any]) -> tuple:
    jaxpr = getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def atom(a: Any) -> Any:
        if isinstance(a, Literal):
            return a.aval, np.asarray(a.val).tobytes()
        return a.aval, numbers.setdefault(a, len(numbers))

    def settings(eqn: Any) -> tuple:
        # Derivative rules are new closures in every trace, and a program never runs them.
        rules = eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
        kept = [k for k in eqn.params if not rules or k in ("call_jaxpr", "call", "num_consts")]
        return tuple((k, _fingerprint(eqn.params[k], seen)) for k in kept)

    return (
        tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (eqn.primitive, settings(eqn), *map(atom, [*eqn.invars, *eqn.outvars]))
            for eqn in jaxpr.eqns
        ),
        tuple(map(atom, jaxpr.outvars)),
        _fingerprint([np.asarray(c) for c in getattr(value, "consts", [])], seen),
    )
