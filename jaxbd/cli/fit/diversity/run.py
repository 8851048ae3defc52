"""Read, fit by one of three methods, perhaps test, then write and tell."""

from __future__ import annotations

import json
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxbd.cli.fit.diversity.choices import OPTIONS, Plan, make_plan
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.record import input_digests, provenance
from jaxbd.cli.fit.telling import deliver, tell
from jaxbd.diagnostics.bootstrap import diversity_test
from jaxbd.diagnostics.species import species_through_time
from jaxbd.diagnostics.trajectories import QUANTILES
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.checkpoint import stage
from jaxbd.inference.maximize import maximize
from jaxbd.inference.mcem import mcem
from jaxbd.inference.result import FORMAT_VERSION, Groups, from_groups, groups, tree_variables
from jaxbd.inference.sample import sample
from jaxbd.models.diversity import PARAMETERS, first_guess, phylodiversity_rates
from jaxbd.processes.diversity.rates import CapacityRates
from jaxbd.report.diversity_fit import build_report
from jaxbd.trees.tree import Array


def run(flags: Flags, folder: Path) -> None:
    deliver(flags, folder, fit(flags), build_report)


def fit(flags: Flags) -> Any:
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        plan, digests = make_plan(flags), input_digests(flags)
        tree, model = plan.tree, plan.model
        tell(
            flags,
            [f"Read {tree.num_tips:,} extant tips; root age {tree.root_age:.6g}.", *plan.notes],
        )
        parts = {"mcmc": _sample, "ml": _maximize, "mcem": _mcem}[plan.method](flags, plan)
        if flags.bootstrap:
            tell(flags, [f"Fitting both models to {flags.bootstrap:,} constant-rate trees."])
            test = diversity_test(
                model, tree, replicates=flags.bootstrap, seed=flags.seed, progress=not flags.quiet
            )
            names = "statistic", "p_value", "aic_false_alarms", "unconverged"
            attrs = {name: getattr(test, name) for name in names} | test.constant_rates
            parts["bootstrap"] = xr.Dataset(
                {"simulated": ("replicate", test.simulated)}, attrs=attrs
            )
    doubts = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    fixed = {name: value for name, value in model.priors.items() if isinstance(value, float)}
    form = {"dependence": "phylodiversity"} if plan.phylodiversity else {}
    parts["posterior"].attrs.update(
        provenance(flags, digests, plan.notes),
        format_version=FORMAT_VERSION,
        analysis="diversity",
        method=plan.method,
        seed=flags.seed,
        process=json.dumps(model.options | form),
        priors=json.dumps(plan.priors),
        fixed=json.dumps(fixed),
        warnings=json.dumps(list(dict.fromkeys(doubts))),
        **flags.given("time_unit"),
    )
    return from_groups(parts | {"observed_data": xr.Dataset(tree_variables("tree", tree))})


def _sample(flags: Flags, plan: Plan) -> Groups:
    options = flags.given(*OPTIONS["mcmc"])
    parts = groups(
        sample(plan.model, plan.tree, seed=flags.seed, progress=not flags.quiet, **options)
    )
    posterior = parts["posterior"]
    draws = {name: np.ravel(posterior[name]) for name in PARAMETERS if name in posterior}
    estimates = _estimates(
        estimate={name: np.median(values) for name, values in draws.items()},
        interval={name: np.quantile(values, [0.025, 0.975]) for name, values in draws.items()},
    )
    return parts | {"estimates": estimates, "diversity": _exact_diversity(plan, draws)}


def _maximize(flags: Flags, plan: Plan) -> Groups:
    found = stage(partial(maximize, plan.model, plan.tree, seed=flags.seed))
    summary = {"log_likelihood": found.log_likelihood, "aic": found.aic, "aicc": found.aicc}
    if {"birth", "capacity"} <= set(found.parameters):
        constant = maximize(plan.model.without_limit(), plan.tree, seed=flags.seed, level=None)
        summary["constant_aic"] = constant.aic
    return {
        "posterior": xr.Dataset(summary, attrs={"converged": int(found.converged)}),
        "estimates": _estimates(
            estimate=found.estimates,
            interval=found.intervals,
            standard_error=found.standard_errors,
            on_boundary=found.on_boundary,
        ),
        "diversity": _exact_diversity(plan, found.estimates),
    }


def _mcem(flags: Flags, plan: Plan) -> Groups:
    options, guess = plan.model.options, first_guess(plan.model, plan.tree)
    free = {name: guess[name] for name in PARAMETERS if flags.given(name) == {}}
    form = options.get("dependence") == "power", options.get("acts_on") == "death"

    def rates(parameters: dict[str, Array], age: Array, species: Array, length: Array) -> Any:
        values = guess | parameters
        if plan.phylodiversity:
            return phylodiversity_rates(values, age, species, length)
        return CapacityRates(*(values[name] for name in PARAMETERS), *map(float, form))(species)

    effective = 8000 if flags.min_ess is None else flags.min_ess
    most = max(100_000, 10 * effective) if flags.max_draws is None else flags.max_draws
    if not 128 <= effective <= most:
        raise InputError("--method mcem needs a --min-ess from 128 to --max-draws. Default: 8000.")
    # A signed parameter is searched on the scale of its start.
    effect = {"effect": 0.02 * guess["birth"] / float(plan.model.age(plan.tree))}
    search = partial(
        mcem,
        rates,
        plan.tree,
        free | effect if plan.phylodiversity else free,
        signed=["effect"] * plan.phylodiversity,
        seed=flags.seed,
        effective_draws=effective,
        max_draws=most,
        **{name: options[name] for name in ("rho", "missing", "start", "age") if name in options},
    )
    found = stage(search)
    names = "log_likelihood", "log_likelihood_error", "aic", "effective_draws", "tolerance"
    summary = {name: getattr(found, name) for name in (*names, "pilot_draws")}
    summary["complete_trees"] = found.draws
    return {
        "posterior": xr.Dataset(summary, attrs={"converged": int(found.converged)}),
        "estimates": _estimates(
            estimate=found.estimates,
            interval=found.intervals,
            standard_error=found.standard_errors,
            monte_carlo_error=found.monte_carlo_errors,
            on_boundary=found.on_boundary,
        ),
        "path": xr.Dataset({name: ("iteration", path) for name, path in found.path.items()}),
        "diversity": _diversity(
            found.ages, np.quantile(found.species, QUANTILES, 0, method="nearest")
        ),
    }


def _estimates(interval: dict[str, np.ndarray], **columns: dict[str, Any]) -> xr.Dataset:
    names = list(columns["estimate"])
    table = {key: [float(column[name]) for name in names] for key, column in columns.items()}
    lower, upper = np.transpose([interval[name] for name in names])
    table = {"estimate": table["estimate"], "lower": lower, "upper": upper} | table
    return xr.Dataset({k: ("parameter", v) for k, v in table.items()}, {"parameter": names})


def _exact_diversity(plan: Plan, draws: dict[str, np.ndarray]) -> xr.Dataset:
    return _diversity(*species_through_time(plan.model, plan.tree, draws, QUANTILES))


def _diversity(ages: np.ndarray, quantiles: np.ndarray) -> xr.Dataset:
    species = {"species": (("level", "age"), quantiles)}
    return xr.Dataset(species, {"level": list(QUANTILES), "age": ages})
