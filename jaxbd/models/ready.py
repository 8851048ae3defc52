"""Named hypotheses about how the rates of a clade changed, as NumPyro models."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxbd.distributions.arguments import check_choice
from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.distributions.smooth import SmoothBirthDeath
from jaxbd.errors import InputError
from jaxbd.models.defaults import TENFOLD, extant_priors
from jaxbd.priors.fields import gmrf, hsmrf
from jaxbd.processes.smooth.covariate import Covariate
from jaxbd.trees.lineages import require_whole
from jaxbd.trees.tree import Array, Tree, is_traced


class Family(NamedTuple):
    """Each rate is a parameter's name, a number, or a function of all parameters, `p`, and of `t`:
    the time since the start or, with a covariate, its value on a scale from 0 to 1."""

    formula: str
    parameters: tuple[str, ...]
    birth: Any
    death: Any
    uses_covariate: bool = False


def _falling(p: Any, t: Array) -> Array:
    return p["initial_birth"] * jnp.exp(-p["decay"] * t)


def _rising(p: Any, t: Array) -> Array:
    return -p["final_death"] * jnp.expm1(-p["rise"] * t)


def _logistic(rate: str) -> Callable[[Any, Array], Array]:
    return lambda p, t: p["ceiling"] * jax.nn.sigmoid(p[f"{rate}_slope"] * t - p[f"{rate}_offset"])


def _linear(fold: Array, x: Array) -> Array:
    return 1 - x + fold * x


def _exponential(fold: Array, x: Array) -> Array:
    return jnp.exp(jnp.log(fold) * x)


def _following(rate: str, shape: Callable[[Array, Array], Array]) -> Family:
    def curve(p: Any, x: Array) -> Array:
        return p[rate] * shape(p["fold"], x) / shape(p["fold"], p["x_now"])

    rates = {"birth": "birth", "death": "death", rate: curve}
    formula = f"{rate} is {shape.__name__[1:]} in the covariate"
    return Family(formula, ("birth", "death", "fold"), **rates, uses_covariate=True)


_DECAYS, _RISES = "birth = initial_birth·exp(−decay·t)", "death = final_death·(1 − exp(−rise·t))"
FAMILIES = {
    "yule": Family("constant birth, no death", ("birth",), "birth", 0),
    "constant": Family("constant birth and death", ("birth", "death"), "birth", "death"),
    "spvar": Family(_DECAYS, ("initial_birth", "decay", "death"), _falling, "death"),
    "exvar": Family(_RISES, ("birth", "final_death", "rise"), "birth", _rising),
    "bothvar": Family(
        f"{_DECAYS}, {_RISES}", ("initial_birth", "decay", "final_death", "rise"), _falling, _rising
    ),
    "speciation_decay": Family(
        "birth = death + excess·exp(−decay·t)",
        ("excess", "decay", "death"),
        lambda p, t: p["death"] + p["excess"] * jnp.exp(-p["decay"] * t),
        "death",
    ),
    "logistic": Family(
        "each rate = ceiling / (1 + exp(offset − slope·t)), where by default the ceiling is "
        "fixed at 10·ln(species / 2) / age",
        ("ceiling", "birth_slope", "birth_offset", "death_slope", "death_offset"),
        _logistic("birth"),
        _logistic("death"),
    ),
    "birth_linear": _following("birth", _linear),
    "birth_exponential": _following("birth", _exponential),
    "death_linear": _following("death", _linear),
    "death_exponential": _following("death", _exponential),
}
_FIELDS = {"hsmrf": hsmrf, "gmrf": gmrf}
_WITH_A_FIELD = ("constant", "birth_linear", "birth_exponential")
_SIGNED = ("_slope", "_offset")
_PROCESS_OPTIONS = ("age", "rho", "start", "condition", "labelled", "diversified_from")


def ready_model(
    name: str,
    *,
    priors: Mapping[str, dist.Distribution | float] | None = None,
    covariate: Covariate | None = None,
    field: str | None = None,
    epochs: int | None = None,
    **process: Any,
) -> ReadyModel:
    """A NumPyro model of a tree of extant tips, for `sample`, `maximize`, `evidence`,
    `snyder_filter` and `compare`.

    Args:
        name: "yule", "constant", "spvar", "exvar", "bothvar", "speciation_decay" or "logistic";
            or with a covariate "birth_linear", "birth_exponential", "death_linear" or
            "death_exponential".
        priors: For any parameter, a distribution or a fixed value. The others get priors on the
            scale of the tree's age and size.
        field: "hsmrf" or "gmrf" lets the birth rate stray from "constant", "birth_linear" or
            "birth_exponential" as such a field.
        epochs: Of that field; 50 by default.
        process: `rho`, `start`, `condition`, `labelled`, `diversified_from` and `age`
            of `SmoothBirthDeath`. By default the age is the tree's root, or a stem's origin.
    """
    check_choice("name", name, tuple(FAMILIES))
    family, priors = FAMILIES[name], dict(priors or {})
    for option in process:
        check_choice("An option of ready_model", option, _PROCESS_OPTIONS)
    for parameter, prior in priors.items():
        check_choice(f"A parameter of {name}", parameter, family.parameters)
        check_prior(parameter, prior)
    if family.uses_covariate and not isinstance(covariate, Covariate):
        raise InputError(f"{name} needs a covariate. Read one with jaxbd.read_covariate.")
    if covariate is not None and not family.uses_covariate:
        raise InputError(f"{name} does not depend on a covariate. Leave it out.")
    if field is not None:
        check_choice("field", field, tuple(_FIELDS))
        check_choice("With a field, name", name, _WITH_A_FIELD)
        if not isinstance(priors.get("birth", dist.Delta()), dist.Distribution):
            raise InputError("A field starts from the prior of birth, which cannot be fixed.")
    elif epochs is not None:
        raise InputError("epochs applies only with a field.")
    return ReadyModel(name, priors, covariate, field, 50 if epochs is None else epochs, process)


def check_prior(name: str, prior: Any) -> None:
    if isinstance(prior, dist.Distribution) and not prior.shape():
        lowest = getattr(prior.support, "lower_bound", -np.inf)
    elif isinstance(prior, int | float | np.number) and np.isfinite(prior):
        lowest = prior
    else:
        raise InputError(
            f"The prior of {name} must be a NumPyro distribution of one number, or one."
        )
    if not (name.endswith(_SIGNED) or is_traced(lowest) or lowest >= 0):
        raise InputError(f"{name} cannot be negative. Give it a prior on positive numbers.")


@dataclass(frozen=True, eq=False)
class ReadyModel:
    """Call it with a tree."""

    name: str
    given_priors: dict[str, Any]
    covariate: Covariate | None
    field: str | None
    epochs: int
    options: dict[str, Any]

    def __call__(self, tree: Tree) -> None:
        priors = self.priors(tree)
        values = {
            name: numpyro.sample(name, prior) if isinstance(prior, dist.Distribution) else prior
            for name, prior in priors.items()
            if not (self.field and name == "birth")
        }
        if self.field:
            values["birth"] = 1.0
        if self.covariate is not None:
            numpyro.deterministic("effect", self._effect(tree, values))
        if self.field:
            mean = None if self.covariate is None else self._epoch_means(tree, values)
            draw = _FIELDS[self.field]
            values["birth"] = draw("birth", self.epochs, start=priors["birth"], mean=mean)
        numpyro.sample("tree", self.process(tree, values), obs=tree)

    def priors(self, tree: Tree) -> dict[str, Any]:
        """Each parameter's prior or fixed value."""
        names = FAMILIES[self.name].parameters
        priors = self.given_priors
        if priors.keys() != set(names):
            priors = self._default_priors(tree) | priors
        return {name: priors[name] for name in names}

    def process(self, tree: Tree, values: Mapping[str, Any]) -> EpisodicBirthDeath:
        """The distribution of trees at these values of the parameters, such as estimates."""
        family, options = FAMILIES[self.name], self.options | {"age": self._age(tree)}
        p = {**self.priors(tree), **values}
        clock: Callable[[Array], Array] = partial(operator.sub, options["age"])
        if self.covariate is not None:
            clock = self._scaled_covariate(tree)
            p["x_now"] = clock(0.0)

        def rate(form: Any) -> Any:
            if callable(form):
                return lambda age: form(p, clock(age))
            value = p[form] if isinstance(form, str) else form
            return value[..., None] if np.ndim(value) else value

        birth, death = p["birth"] if self.field else rate(family.birth), rate(family.death)
        if callable(birth) or callable(death):
            return SmoothBirthDeath(birth, death, **options)
        return EpisodicBirthDeath(birth, death, **options)

    def _age(self, tree: Tree) -> Array:
        if not isinstance(tree, Tree) or tree.shape:
            raise InputError("A ready model takes one Tree. Read it with jaxbd.read_tree.")
        start = self.options.get("start", "crown")
        if "age" in self.options or start == "crown":
            return self.options.get("age", tree.root_age)
        if start == "unknown" or not (is_traced(tree) or tree.origin > tree.root_age):
            raise InputError(
                f"start={start!r} needs an age before the root. Give it as age or, for a stem, as "
                "the tree's root edge."
            )
        return tree.origin

    def _default_priors(self, tree: Tree) -> dict[str, Any]:
        age = self._age(tree)
        require_whole(tree)
        if tree.num_serial or tree.num_ancestors:
            raise InputError(
                "Ready models are for trees of extant tips, and this one has samples from the "
                "past. Use jaxbd fit, or your own model with SmoothBirthDeath and a sampling rate."
            )
        rho = self.options.get("rho", 1)
        if not 0 < rho <= 1:
            raise InputError(f"rho must be a share above 0 and up to 1, not {rho}.")
        species = self.options.get("diversified_from") or tree.num_extant / rho
        rates = extant_priors(float(species), float(age))
        birth, death = (rates[name].distribution() for name in ("birth", "death"))
        pace = dist.Exponential(float(age) / 2)
        return {
            **dict.fromkeys(("birth", "initial_birth", "excess"), birth),
            **dict.fromkeys(("death", "final_death"), death),
            **dict.fromkeys(("decay", "rise"), pace),
            **dict.fromkeys(("birth_slope", "death_slope"), dist.Normal(0.0, 4 / float(age))),
            **dict.fromkeys(("birth_offset", "death_offset"), dist.Normal(0.0, 2.0)),
            # Estimated, it would run off along a ridge with the offsets.
            "ceiling": 10 * float(np.exp(rates["birth"].parameters[0])),
            "fold": dist.LogNormal(0.0, TENFOLD),
        }

    def _covariate_range(self, tree: Tree) -> tuple[float, float]:
        """The covariate's least and greatest value since the start."""
        assert self.covariate is not None
        if is_traced(age := self._age(tree)):
            raise InputError("A model with a covariate needs a fixed age. Give it as age.")
        self.covariate.require(0, age)
        values = self.covariate(np.append(self.covariate.ages.clip(0, age), age))
        if values.min() == values.max():
            raise InputError(
                f"{self.covariate.name} is constant since the start, so it has no effect."
            )
        return float(values.min()), float(values.max())

    def _scaled_covariate(self, tree: Tree) -> Callable[[Array], Array]:
        (least, most), covariate = self._covariate_range(tree), self.covariate
        assert covariate is not None
        return lambda age: ((covariate(age) - least) / (most - least)).clip(0, 1)

    def _effect(self, tree: Tree, values: Mapping[str, Any]) -> Array:
        """The change for one unit of the covariate: in the log rate, or if linear in the rate as a
        share of its present value."""
        (least, most), fold = self._covariate_range(tree), values["fold"]
        if self.name.endswith("exponential"):
            return jnp.log(fold) / (most - least)
        return (fold - 1) / _linear(fold, self._scaled_covariate(tree)(0.0)) / (most - least)

    def _epoch_means(self, tree: Tree, values: Mapping[str, Any]) -> Array:
        """The birth rate that the covariate gives each epoch, relative to the youngest."""
        assert self.covariate is not None
        least, most = self._covariate_range(tree)
        edges = np.linspace(0, self._age(tree), self.epochs + 1)
        x = (self.covariate.means(edges) - least) / (most - least)
        return FAMILIES[self.name].birth({**values, "x_now": x[0]}, x)
