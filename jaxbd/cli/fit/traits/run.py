"""Fit the trait-dependent model, set it against others, and reconstruct the ancestors."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxbd import __version__
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.record import input_digests, provenance
from jaxbd.cli.fit.telling import deliver, tell
from jaxbd.cli.fit.traits import stored
from jaxbd.cli.fit.traits.choices import BY_METHOD, choose_method, make_settings, read
from jaxbd.errors import ConvergenceWarning
from jaxbd.formats.checkpoint import stage
from jaxbd.inference.abc.fit import abc
from jaxbd.inference.maximize import Maximum, maximize
from jaxbd.inference.result import FORMAT_VERSION, from_groups, groups, tree_variables
from jaxbd.inference.sample import sample
from jaxbd.models.traits import TraitSettings, trait_process, traits
from jaxbd.report.traits import build_report
from jaxbd.trees.trait_statistics import trait_statistics
from jaxbd.trees.tree import Tree

ANCESTRAL_DRAWS = 100
STARTS = 8
GAMMA = 1e-4
"""The transition statistic's offset, as a share of the root's age: 0.02 for the squamates."""


def run(flags: Flags, folder: Path) -> None:
    deliver(flags, folder, fit(flags), build_report)


def fit(flags: Flags) -> Any:
    method = choose_method(flags)
    data, digests = read(flags), input_digests(flags)
    tree, notes = data.tree, [*data.tree.notes, *data.notes]
    settings = make_settings(flags, tree, method, notes)
    tell(flags, notes)
    doubts: list[str] = []
    with jax.enable_x64(True):
        maximum = None
        if method == "ml":
            climb = partial(maximize, traits, tree, settings, seed=flags.seed, starts=STARTS)
            maximum = _noting(doubts, "", stage, climb)
            parts = _parts_of(maximum, tree, flags.seed)
            draws = {name: np.asarray(value)[None] for name, value in maximum.estimates.items()}
        else:
            parts = groups(_noting(doubts, "", _posterior, flags, tree, settings, method))
            sites = parts["posterior"].data_vars.items()
            draws = {str(n): site.values.reshape(-1, *site.shape[2:]) for n, site in sites}
        parts["rates"] = stored.rates(draws, maximum, settings, tree)
        parts["ancestral_states"] = stored.ancestors(tree, _ancestors(tree, settings, draws))
        if not flags.no_comparison:
            parts["models"] = _compare(flags, tree, settings, maximum, doubts)
    parts["unmatched"] = stored.unmatched(data)
    parts["posterior"] = stored.labelled(parts["posterior"], settings, tree).assign_attrs(
        provenance(flags, digests, notes),
        analysis="traits",
        method=method,
        doubts=json.dumps(doubts),
        trait_settings=stored.described(settings, tree, method),
        **flags.given("time_unit"),
    )
    return from_groups(parts)


def _noting(
    doubts: list[str], prefix: str, function: Callable[..., Any], *args: Any, **options: Any
) -> Any:
    """Call it, and keep its warnings about convergence for the findings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = function(*args, **options)
    for each in caught:
        if each.category is ConvergenceWarning:
            doubts.append(prefix + str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return result


def _posterior(flags: Flags, tree: Tree, settings: TraitSettings, method: str) -> Any:
    options: Any = flags.given(*BY_METHOD[method]) | {
        "seed": flags.seed,
        "progress": not flags.quiet,
    }
    if method == "mcmc":
        return sample(traits, tree, settings, **options)
    reducible = settings.changes == ((0, 1),) and settings.root == 0
    statistics = partial(trait_statistics, reducible=reducible, gamma=GAMMA * tree.root_age)
    return abc(traits, tree, settings, statistics=statistics, **options)


def _parts_of(maximum: Maximum, tree: Tree, seed: int) -> dict[str, xr.Dataset]:
    """A maximum has no draws, so its `posterior` holds only the record of the run."""
    record = {
        "format_version": FORMAT_VERSION,
        "jaxbd_version": __version__,
        "seed": seed,
        "converged": int(maximum.converged),
        "log_likelihood": maximum.log_likelihood,
    }
    return {
        "posterior": xr.Dataset(attrs=record),
        "observed_data": xr.Dataset(tree_variables("tree", tree)),
    }


def _ancestors(tree: Tree, settings: TraitSettings, draws: dict[str, np.ndarray]) -> np.ndarray:
    count, scoring = len(draws["birth"]), replace(settings, by_simulation=False)
    chosen = np.linspace(0, count - 1, min(count, ANCESTRAL_DRAWS)).astype(int)
    total = np.zeros((len(tree.ages), settings.states))
    for at in chosen:
        process = trait_process(tree, scoring, {name: values[at] for name, values in draws.items()})
        total += np.asarray(process.ancestral_states(tree))
    return total / len(chosen)


def _compare(
    flags: Flags, tree: Tree, settings: TraitSettings, fitted: Maximum | None, doubts: list[str]
) -> xr.Dataset:
    """The independent model has as many birth and death rates (Beaulieu and O'Meara 2016)."""
    own = replace(settings, ordered=False, by_simulation=False)
    classes = settings.classes * settings.states
    models = {
        "trait-dependent": own,
        f"trait-independent, {classes} hidden classes": replace(
            own, by_state=False, classes=classes
        ),
        "one birth and one death rate": replace(own, by_state=False, classes=1),
    }
    if flags.forbid:
        every: Any = tuple(permutations(range(settings.states), 2))
        models["trait-dependent, every change allowed"] = replace(own, changes=every)
    maxima = {}
    for name, model in models.items():
        if model is own and fitted:
            maxima[name] = fitted
            continue
        tell(flags, [f"Maximising the likelihood: {name}."])
        options: Any = {"seed": flags.seed, "starts": STARTS, "level": None}
        maxima[name] = _noting(
            doubts,
            f"In the model '{name}': ",
            stage,
            partial(maximize, traits, tree, model, **options),
        )
    return stored.models(maxima, [model.by_state for model in models.values()])
