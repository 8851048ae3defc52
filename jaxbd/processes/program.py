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

from jaxbd.trees.tree import Array, is_traced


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
    given: Any = ()
    """Last arguments that are already bound."""

    def __call__(self, *args: Any) -> Any:
        values = [*self.literals, *jax.tree.leaves((args, self.given))]
        return self.code.outputs.unflatten(
            jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *values)
        )


def trace(function: Callable[..., Any], *examples: Any) -> Program:
    """If the function's data are themselves traced, so are the program's constants, and all that
    depends on them alone is computed here, once."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, dtype = closed.jaxpr, jax.numpy.result_type(float)
    known, equations = dict(zip(jaxpr.constvars, closed.consts, strict=True)), jaxpr.eqns
    if is_traced(closed.consts):
        known, equations = _precompute(jaxpr, known)
    else:
        known = {var: np.asarray(value) for var, value in known.items()}
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if isinstance(atom, Literal) and atom.aval.dtype == dtype and not atom.aval.shape:
            lifted[var := Var(atom.aval)] = atom.val
            return var
        return atom

    equations = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in equations]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    opened = _like(jaxpr, [*known, *lifted, *jaxpr.invars], outputs, equations)
    code = _Code(_Hashed(_fingerprint(opened, {})), jax.tree.structure(shapes), opened)
    constants, literals = list(known.values()), np.array([*lifted.values()], dtype)
    return Program(jax.device_put(constants), jax.device_put(literals), code)


def influences(function: Callable[..., Any], *examples: Any) -> tuple[dict[str, Any], ...]:
    """For a function that returns dictionaries: for each entry, the arguments with True at every
    leaf that the entry may depend on."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(examples)
    sources = {var: frozenset([at]) for at, var in enumerate(jaxpr.invars)}

    def of(atoms: Any) -> frozenset[int]:
        return frozenset().union(*(sources.get(a, ()) for a in atoms if isinstance(a, Var)))

    for eqn in jaxpr.eqns:
        sources |= dict.fromkeys(eqn.outvars, of(eqn.invars))

    def marks(entry: Any) -> Any:
        used = of(jaxpr.outvars[at] for at in jax.tree.leaves(entry))
        return structure.unflatten([at in used for at in range(structure.num_leaves)])

    places = jax.tree.structure(shapes).unflatten(range(len(jaxpr.outvars)))
    return tuple({name: marks(entry) for name, entry in part.items()} for part in places)


def _like(jaxpr: Any, inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Any:
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], inputs, outputs, equations, jaxpr.effects, debug_info)


def _precompute(jaxpr: Any, known: dict[Var, Any]) -> tuple[dict[Var, Any], list[Any]]:
    """The values that the remaining equations need, and those equations."""
    fixed, early, late = set(known), [], []
    for eqn in jaxpr.eqns:
        if not eqn.effects and all(isinstance(a, Literal) or a in fixed for a in eqn.invars):
            fixed.update(eqn.outvars)
            early.append(eqn)
        else:
            late.append(eqn)
    used = [*(atom for eqn in late for atom in eqn.invars), *jaxpr.outvars]
    needed = list(dict.fromkeys(a for a in used if isinstance(a, Var) and a in fixed))
    values = jax.core.eval_jaxpr(_like(jaxpr, list(known), needed, early), [], *known.values())
    return dict(zip(needed, values, strict=True)), late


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
