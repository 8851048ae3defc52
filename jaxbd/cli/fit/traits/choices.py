"""From the flags to a tree with states and the settings of its model."""

from __future__ import annotations

from fractions import Fraction
from itertools import permutations
from typing import Any

import numpy as np

from jaxbd.cli.fit.data import read_data
from jaxbd.cli.fit.flags import SAMPLER, Flags
from jaxbd.errors import InputError
from jaxbd.formats.sources import open_trees
from jaxbd.formats.tables import name_key, read_table
from jaxbd.formats.text import blaming, listing
from jaxbd.formats.traits import Traits, read_traits
from jaxbd.models.defaults import extant_priors, fossil_priors
from jaxbd.models.priors import Prior
from jaxbd.models.traits import TraitSettings
from jaxbd.trees.tree import Kind, Tree

MOST_PHASES = 24
BY_METHOD = {
    "mcmc": SAMPLER,
    "ml": (),
    "abc": ("particles", "generations", "devices"),
}
_READING = ("index", "youngest_age", "tolerance", "extant", "ancestors", "root_edge", "allow")
_MODEL = ("rho", "start", "condition", "removal", "birth", "death", "sampling", "transition")
_OWN = ("traits", "trait_column", "hidden", "root", "forbid", "no_comparison", "time_unit")


def choose_method(flags: Flags) -> str:
    method = flags.choice("method", *BY_METHOD) or "mcmc"
    optional = [name for names in BY_METHOD.values() for name in names]
    flags.refuse_all_but("does not apply to --traits.", *_READING, *_MODEL, *_OWN, *optional)
    idle = [name for name in optional if name not in BY_METHOD[method]]
    flags.refuse(f"does not apply to --method {method}.", *idle)
    if method == "abc":
        reason = "does not apply to --method abc, which grows one lineage to the tree's size."
        flags.refuse(reason, "start", "condition")
    return method


def read(flags: Flags) -> Traits:
    assert flags.traits is not None
    if flags.tree.is_file() and flags.index is None and (count := len(open_trees(flags.tree))) > 1:
        raise InputError(f"{flags.tree} holds {count} trees, and --traits fits one. Give --index.")
    return read_traits(read_table(flags.traits), read_data(flags).trees[0], flags.trait_column)


def make_settings(flags: Flags, tree: Tree, method: str, notes: list[str]) -> TraitSettings:
    labels = tree.state_names or ()
    classes = 1 if flags.hidden is None else flags.hidden
    # The trait-independent model has as many classes as this one has phases.
    phases = classes * len(labels) ** (1 if flags.no_comparison else 2)
    if classes < 1:
        raise InputError(f"--hidden takes the number of classes, 1 or more; not {classes}.")
    if phases > MOST_PHASES:
        raise InputError(
            f"That takes a model with {phases} combinations of state and hidden class, and the "
            f"limit is {MOST_PHASES}. Lower --hidden, join states or give --no-comparison."
        )
    start, root = flags.choice("start", "crown", "stem") or "crown", _root(flags.root, labels)
    if start == "crown" and flags.root_edge:
        flags.refuse("needs --start stem.", "root_edge")
    if start == "stem" and not tree.origin > tree.root_age:
        raise InputError("--start stem needs a tree with a branch above its root.")
    if method == "abc":
        _check_for_abc(tree, root)
    rho = _rho(flags, tree, notes)
    return TraitSettings(
        states=len(labels),
        priors=_priors(flags, tree, rho, method),
        changes=_changes(flags.forbid or [], labels),
        rho=rho,
        root=root,
        classes=classes,
        removal=flags.removal or 0.0,
        start=start,
        condition=flags.choice("condition", "sampled", "none", "survival") or "sampled",
        ordered=method != "ml",
        by_simulation=method == "abc",
    )


def _check_for_abc(tree: Tree, root: Any) -> None:
    if root == "fitzjohn":
        raise InputError("No tree can be simulated from --root fitzjohn. Give a state, or equal.")
    if unsure := np.sum((np.asarray(tree.states).sum(1) != 1) & (tree.kinds != Kind.BRANCHING)):
        raise InputError(
            f"{unsure} tips have no single known state, but every simulated tip has, so ABC would "
            "be biased. Prune them and lower --rho, or use --method mcmc or ml."
        )


def _priors(flags: Flags, tree: Tree, rho: tuple[float, ...], method: str) -> dict[str, Prior]:
    if tree.num_serial or tree.num_ancestors:
        priors = fossil_priors([tree])
    else:
        flags.refuse("needs a tree with samples from the past.", "sampling", "removal")
        priors = extant_priors(tree.num_tips / np.mean(rho), tree.root_age)
    if tree.num_ancestors and flags.removal == 1:
        raise InputError("The tree has sampled ancestors, which --removal 1 rules out. Lower it.")
    priors["transition"] = priors["death"]
    for name, text in flags.given(*priors).items():
        with blaming(f"--{name}"):
            priors[name] = Prior.parse(text)
        if method == "ml" and priors[name].family not in ("fixed", "uniform"):
            raise InputError(
                f"--method ml would ignore the prior on --{name}. Give a number to fix the rate, "
                "or uniform(low, high) to bound it."
            )
        if name != "death" and priors[name].upper_bound == 0:
            raise InputError(f"--{name} 0 cannot have produced this tree. Give a rate above 0.")
    return priors


def _state(text: str, labels: tuple[str, ...], flag: str) -> int:
    keys = [name_key(label) for label in labels]
    if name_key(text) not in keys:
        raise InputError(f"{flag}: {text!r} is not a state. They are {listing(labels, 12)}.")
    return keys.index(name_key(text))


def _by_state(text: str, labels: tuple[str, ...], flag: str) -> np.ndarray:
    """From "STATE=X,STATE=X", or from bare numbers: one, or one for each state in order."""
    parts = [part.rpartition("=") for part in text.split(",")]
    parts *= 1 if "," in text or "=" in text else len(labels)
    places = [_state(name, labels, flag) if name else at for at, (name, _, _) in enumerate(parts)]
    try:
        values = np.array([float(Fraction(value)) for _, _, value in parts])
    except (ValueError, ZeroDivisionError, OverflowError):
        values = np.array([-1.0])
    if sorted(places) != list(range(len(labels))) or np.any(values < 0):
        example = ",".join(f"{label}=0.5" for label in labels)
        raise InputError(f"{flag} needs a number for each state, as in {example}; not {text!r}.")
    return values[np.argsort(places)]


def _root(text: str | None, labels: tuple[str, ...]) -> Any:
    if text is None or (text in ("equal", "fitzjohn") and text not in labels):
        return text or "equal"
    if "," in text or "=" in text:
        return tuple(_by_state(text, labels, "--root").tolist())
    return _state(text, labels, "--root")


def _rho(flags: Flags, tree: Tree, notes: list[str]) -> tuple[float, ...]:
    labels = tree.state_names or ()
    if not tree.num_extant:
        flags.refuse("needs extant tips, and the tree has none.", "rho")
        return (0.0,) * len(labels)
    if flags.rho is None:
        notes.append("Without --rho, every living species is taken to be in the tree.")
        return (1.0,) * len(labels)
    values = _by_state(flags.rho, labels, "--rho")
    if "," in flags.rho:
        states = np.asarray(tree.states)[tree.kinds == Kind.EXTANT]
        sure = states[states.sum(1) == 1].sum(0)
        tips = sure * tree.num_extant / max(sure.sum(), 1)
    else:
        tips = np.full(len(labels), tree.num_extant)
    shares = np.where(values > 1, tips / values.clip(1), values)
    if np.any((values > 1) & (values % 1 > 0)) or not np.all((shares > 0) & (shares <= 1)):
        raise InputError(
            f"--rho {flags.rho} does not fit the tree's tips. Give shares above 0 and up to 1, or "
            "whole numbers of species that are at least those in the tree."
        )
    each = (f"{share:.4g} in {label!r}" for label, share in zip(labels, shares, strict=True))
    notes.append(f"The share of living species in the tree is {', '.join(each)}.")
    return tuple(shares.tolist())


def _changes(forbidden: list[str], labels: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    changes = dict.fromkeys(permutations(range(len(labels)), 2), True)
    for text in forbidden:
        pair: Any = tuple(_state(part, labels, "--forbid") for part in text.split(","))
        if pair not in changes:
            raise InputError(f"--forbid takes two different states, as FROM,TO; not {text!r}.")
        changes[pair] = False
    allowed = tuple((first, second) for (first, second), kept in changes.items() if kept)
    reaches = np.eye(len(labels), dtype=bool)
    for first, second in allowed * len(labels):
        reaches[first] |= reaches[second]
    if not reaches.all(1).any():
        raise InputError("With that --forbid, no state leads to all of the others. Allow more.")
    return allowed
