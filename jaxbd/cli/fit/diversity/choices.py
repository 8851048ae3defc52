"""From the flags to a tree and a diversity-dependent model of it."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, NamedTuple

from jaxbd.cli.fit.choices import taxon_sampling
from jaxbd.cli.fit.data import read_data
from jaxbd.cli.fit.diversity.flags import DiversityFlags
from jaxbd.cli.fit.flags import SAMPLER, Flags, flag
from jaxbd.diagnostics.bootstrap import check_testable
from jaxbd.errors import InputError
from jaxbd.formats.text import blaming
from jaxbd.models.diversity import PARAMETERS, DiversityModel, default_priors, diversity_model
from jaxbd.models.priors import Prior
from jaxbd.trees.tree import Tree

OPTIONS = {
    "mcmc": SAMPLER,
    "ml": (),
    "mcem": ("min_ess", "max_draws"),
}
_SHARED = (
    *("birth", "death", "rho", "start", "stem_length", "condition", "time_unit", "keep"),
    *("index", "tolerance", "extant", "ancestors", "root_edge", "allow"),
)


class Plan(NamedTuple):
    method: str
    tree: Tree
    model: DiversityModel
    phylodiversity: bool
    priors: dict[str, str]
    """In words."""
    notes: list[str]


def make_plan(flags: Flags) -> Plan:
    method = flags.choice("method", *OPTIONS) or "mcmc"
    dependence = flags.choice("dependence", "linear", "power", "phylodiversity")
    _refuse_idle_flags(flags, method)
    flags.choice("keep", "extant")
    data = read_data(flags)
    if data.has_past_samples:
        raise InputError(
            "The tree has samples from the past, and --model diversity is for living species. "
            "Pass --keep extant or, if they are only rounding, a larger --tolerance."
        )
    (tree,), notes = data.trees, list(data.notes)
    options: dict[str, Any] = flags.given("acts_on", "truncation") | _start(flags, tree)
    if flags.missing is None:
        options["rho"] = taxon_sampling(flags, data, notes)[0]
    else:
        options["missing"] = flags.missing
    options["condition"] = flags.condition or ("none" if method == "mcem" else "sampled")
    if dependence in ("linear", "power"):
        options["dependence"] = dependence

    given = {}
    for name, text in flags.given(*PARAMETERS).items():
        with blaming(flag(name)):
            given[name] = Prior.parse(text)
        if method == "mcem" and not given[name].is_fixed:
            raise InputError(f"--method mcem uses no priors. Fix {flag(name)}, or leave it out.")
        if method == "ml" and not given[name].is_fixed:
            notes.append(f"Maximum likelihood takes only bounds and starts from {flag(name)}.")
    priors = {k: p.parameters[0] if p.is_fixed else p.distribution() for k, p in given.items()}
    model = diversity_model(priors=priors, **options)
    _check_fixed(model, tree)
    if flags.bootstrap is not None:
        check_testable(model)
    defaults = default_priors(model.species(tree), float(model.age(tree)))
    words = {name: str(prior) for name, prior in (defaults | given).items()}
    words = {name: words.get(name, "uniform(0, birth)") for name in PARAMETERS}
    return Plan(method, tree, model.settled(tree), dependence == "phylodiversity", words, notes)


def _refuse_idle_flags(flags: Flags, method: str) -> None:
    own = [each.name for each in fields(DiversityFlags)]
    flags.refuse_all_but("does not apply to --model diversity.", *own, *_SHARED, *OPTIONS["mcmc"])
    idle = [name for name in OPTIONS["mcmc"] if name not in OPTIONS[method]]
    flags.refuse(f"does not apply to --method {method}.", *idle)
    flags.choice("acts_on", "birth", "death")
    flags.choice("kernel", "collapsed", "nuts", "slice")
    flags.choice("condition", "sampled", "survival", "none")
    if flags.draws is not None:
        flags.refuse("would be ignored: --draws fixes the length of the run.", "max_draws")
    if flags.missing is not None:
        flags.refuse("and --missing both say how complete the tree is. Give one.", "rho")
    if flags.bootstrap is not None and flags.bootstrap < 19:
        raise InputError("--bootstrap needs 19 or more trees to reach a p-value of 0.05.")
    if method == "mcem":
        flags.refuse("needs the exact likelihood: --method ml or mcmc.", "bootstrap", "truncation")
        if flags.condition not in (None, "none"):
            raise InputError("--method mcem cannot condition on survival. Leave out --condition.")
    if flags.dependence == "phylodiversity":
        if method != "mcem":
            raise InputError(
                "--dependence phylodiversity has no exact likelihood. Add --method mcem."
            )
        if flags.acts_on == "death":
            raise InputError("--dependence phylodiversity acts on birth. Leave out --acts-on.")


def _start(flags: Flags, tree: Tree) -> dict[str, Any]:
    if flags.choice("start", "crown", "stem") != "stem":
        flags.refuse("needs --start stem.", "stem_length", *["root_edge"] * bool(flags.root_edge))
        return {}
    if flags.stem_length is None and tree.origin > tree.root_age:
        return {"start": "stem", "age": float(tree.origin)}
    if flags.stem_length is None or not (length := Prior.parse(flags.stem_length)).is_fixed:
        raise InputError(
            "--model diversity needs the stem's length as a number: give --stem-length, or a tree "
            "with a root edge."
        )
    return {"start": "stem", "age": float(tree.root_age) + length.parameters[0]}


def _check_fixed(model: DiversityModel, tree: Tree) -> None:
    """Let the distribution judge the fixed values and the options, beside harmless others."""
    fixed = {name: value for name, value in model.priors.items() if isinstance(value, float)}
    if len(fixed) == len(PARAMETERS):
        raise InputError("--birth, --death and --capacity are all fixed. Leave one to estimate.")
    birth = fixed.get("birth", 1 + fixed.get("death", 0))
    model.process(tree, {"birth": birth, "death": birth / 2, "capacity": 1.0} | fixed)
