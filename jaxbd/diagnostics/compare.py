"""`jaxbd.compare`: which of several models a tree prefers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from jaxbd.diagnostics.histories import Histories, histories, paradis_metric
from jaxbd.distributions.congruence import is_extant_only
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.checkpoint import stage
from jaxbd.inference.basis import Basis, basis_of, check_comparable
from jaxbd.inference.evidence import Evidence
from jaxbd.inference.evidence import evidence as estimate_evidence
from jaxbd.inference.layout import base_distribution, is_latent
from jaxbd.inference.maximize import Maximum, check_level, maximize
from jaxbd.inference.sample import check_counts, progress_bar
from jaxbd.models.ready import ready_model
from jaxbd.priors import tags
from jaxbd.text import aligned
from jaxbd.trees.lineages import require_whole
from jaxbd.trees.tree import Tree, is_traced

Model = Callable[[Tree], Any]
CRITERIA = ("aic", "evidence", "paradis")


@dataclass(frozen=True, kw_only=True)
class Fit:
    """One model of a comparison. What does not apply to it, or was not asked for, is None.

    Attributes:
        maximum: None for a model with a field, which has no likelihood maximum.
        paradis: The mean squared difference between the observed and the expected distribution
            function of the branching times, at `best`. It has no penalty for parameters.
        best: The rates at the maximum, or else their posterior means.
        posterior: The rates at a rough sample from the posterior.
        priors: Each latent site's, as text.
        warnings: What went wrong in fitting it, in sentences.
    """

    maximum: Maximum | None
    evidence: Evidence | None
    paradis: float | None
    best: Histories | None = field(repr=False)
    posterior: Histories | None = field(repr=False)
    priors: dict[str, str]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Comparison:
    """The fits by name, best first: by AIC, then those without one by evidence."""

    tree: Tree
    fits: dict[str, Fit]

    def shortfalls(self, criterion: str = "aic") -> dict[str, float]:
        """How far each model that has this criterion falls short of the best, best first.

        Args:
            criterion: "aic", "evidence" (the log) or "paradis".
        """
        if criterion not in CRITERIA:
            raise InputError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}.")
        losses = {name: _loss(fit, criterion) for name, fit in self.fits.items()}
        known = {name: loss for name, loss in losses.items() if loss < math.inf}
        # Rounding lets nested models that reach the same maximum keep their order.
        order = sorted(known, key=lambda name: float(f"{known[name]:.{_DIGITS[criterion]}}"))
        return {name: known[name] - min(known.values()) for name in order}

    def table(self) -> list[list[str]]:
        """The ranking as text cells under a header."""
        aic, evidence = self.shortfalls("aic"), self.shortfalls("evidence")
        rows = [["model", "k", "ln L", "AIC", "ΔAIC", "AICc", "ln evidence", "Δ", "Paradis"]]
        for name, fit in self.fits.items():
            row, top, marginal = [name, *["-"] * 8], fit.maximum, fit.evidence
            if top:
                numbers = top.log_likelihood, top.aic, aic[name], top.aicc
                row[1:6] = str(top.num_parameters), *(f"{number:.2f}" for number in numbers)
            if marginal:
                row[6:8] = (
                    f"{marginal.log_evidence:.2f} ± {marginal.error:.2f}",
                    f"{evidence[name]:.2f}",
                )
            if fit.paradis is not None:
                row[8] = f"{fit.paradis:.2e}"
            rows.append(row)
        return rows

    def __repr__(self) -> str:
        return aligned(self.table())


_DIGITS = {"aic": "3f", "evidence": "9f", "paradis": "2e"}


def _loss(fit: Fit, criterion: str) -> float:
    if criterion == "aic":
        return fit.maximum.aic if fit.maximum else math.inf
    if criterion == "evidence":
        return -fit.evidence.log_evidence if fit.evidence else math.inf
    return math.inf if fit.paradis is None else fit.paradis


def compare(
    models: Mapping[str, Model] | Sequence[str],
    tree: Tree,
    *,
    seed: int = 0,
    evidence: bool = True,
    level: float | None = 0.95,
    progress: bool = True,
) -> Comparison:
    """Fit several models to one tree, and rank them by AIC, evidence and the fit of their shape.

    Models whose likelihoods differ in their data, start, condition or normalisation are refused.

    Args:
        models: NumPyro models of the tree by name, or the names of ready models.
        evidence: False leaves out the marginal likelihoods, and with them the priors.
        level: The confidence level of the profile intervals; None skips them.

    Warns:
        ConvergenceWarning: If a fit has warnings.
    """
    check_counts(0, seed=seed)
    check_level(level)
    require_whole(tree)
    if not isinstance(models, Mapping):
        if isinstance(models, str) or not all(isinstance(name, str) for name in models):
            raise InputError(
                "Give a list of ready models' names, or a dictionary of models by name."
            )
        models = {name: ready_model(name) for name in models}
    if len(models) < 2:
        raise InputError("A comparison needs two or more models. For one, use jaxbd.maximize.")
    with jax.enable_x64(True):
        outlines = {name: _outline(model, tree) for name, model in models.items()}
    check_comparable({name: outline.basis for name, outline in outlines.items()})
    for name, outline in outlines.items():
        if outline.has_field and not evidence:
            raise InputError(f"{name} has a field and so no AIC. Only its evidence can rank it.")
    fits = {}
    with progress_bar(progress) as report:
        for done, name in enumerate(models):
            report(f"fitting {name}", done, len(models))
            fits[name] = stage(
                partial(_fit, models[name], tree, outlines[name], seed, evidence, level)
            )
            for message in fits[name].warnings:
                warnings.warn(f"{name}: {message}", ConvergenceWarning, stacklevel=2)
    unranked = Comparison(tree, fits)
    order = [*unranked.shortfalls("aic"), *unranked.shortfalls("evidence"), *fits]
    return Comparison(tree, {name: fits[name] for name in order})


class _Outline(NamedTuple):
    basis: tuple[Basis, ...]
    priors: dict[str, str]
    has_field: bool
    site: str | None
    """Where the tree is observed, if that is under a process whose rates can be drawn."""
    is_uniform_sample: bool


def _outline(model: Model, tree: Tree) -> _Outline:
    found = []

    def look(seed: Any) -> None:
        sites = handlers.trace(handlers.seed(model, jax.random.key(seed))).get_trace(tree).values()
        latent = [site for site in sites if is_latent(site)]
        observed = [site for site in sites if site["type"] == "sample" and site["is_observed"]]
        drawn = [s for s in observed if s["value"] is tree and is_extant_only(s["fn"])]
        site = (
            drawn[0] if len(drawn) == 1 and not (drawn[0]["fn"].batch_shape or tree.shape) else None
        )
        found.append(
            _Outline(
                tuple(sorted(map(basis_of, observed))),
                {site["name"]: _in_words(site["fn"]) for site in latent},
                any(tags.KEY in site["infer"] for site in latent),
                site and site["name"],
                bool(site and site["fn"]._options.diversified_from is None),
            )
        )

    with jax.ensure_compile_time_eval():
        jax.make_jaxpr(look)(0)
    return found[0]


def _in_words(prior: Any) -> str:
    prior = base_distribution(prior)
    values = {name: getattr(prior, name) for name in prior.arg_constraints}
    if is_traced(values) or any(map(np.ndim, values.values())):
        return type(prior).__name__
    return f"{type(prior).__name__}({', '.join(f'{k}={v:.4g}' for k, v in values.items())})"


def _fit(
    model: Model, tree: Tree, outline: _Outline, seed: int, evidence: bool, level: float | None
) -> Fit:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        top = None if outline.has_field else maximize(model, tree, seed=seed, level=level)
        marginal = estimate_evidence(model, tree, seed=seed) if evidence else None
    best = posterior = paradis = None
    if outline.site:
        rows = [marginal.draws] if marginal else []
        if top:
            # An estimate on a boundary may be infinite, where a rate's formula is only a limit.
            rows.append({n: np.clip([top.estimates[n]], -1e30, 1e30) for n in top.parameters})
        values = {name: np.concatenate([row[name] for row in rows]) for name in outline.priors}
        found = histories(model, tree, outline.site, values)
        if marginal:
            posterior = Histories(*(part[: -1 if top else None] for part in found))
        best = Histories(*(part[-1] if top else part.mean(0) for part in found))
        if outline.is_uniform_sample and np.isfinite(metric := paradis_metric(tree, best.younger)):
            paradis = metric
    messages = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    return Fit(
        maximum=top,
        evidence=marginal,
        paradis=paradis,
        best=best,
        posterior=posterior,
        priors=outline.priors,
        warnings=tuple(dict.fromkeys(messages)),
    )
