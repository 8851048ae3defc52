"""Ready-made models in which the rates follow the clade's own diversity."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxbd.distributions.arguments import check_choice
from jaxbd.distributions.diversity import DiversityDependentBirthDeath
from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.errors import InputError
from jaxbd.models.defaults import around, extant_priors
from jaxbd.models.priors import Prior
from jaxbd.models.ready import check_prior
from jaxbd.trees.lineages import require_whole
from jaxbd.trees.tree import Array, Tree, is_traced

PARAMETERS = ("birth", "death", "capacity")
_OPTIONS = (
    *("dependence", "acts_on", "rho", "missing", "age"),
    *("start", "condition", "labelled", "truncation"),
)


def diversity_model(
    *, priors: Mapping[str, dist.Distribution | float] | None = None, **process: Any
) -> DiversityModel:
    """A NumPyro model of a tree under `DiversityDependentBirthDeath`, with the sites `birth`,
    `death` and `capacity`, for `sample`, `maximize`, `evidence`, `compare` and `diversity_test`.

    Args:
        priors: For any parameter, a distribution or a fixed value. By default birth and capacity
            are log-normal on the scale of the tree, and death is uniform from 0 to birth.
        process: The distribution's options. By default the age is the root's, or a stem's origin.
    """
    for option in process:
        check_choice("An option of diversity_model", option, _OPTIONS)
    for name, prior in (priors := dict(priors or {})).items():
        check_choice("A parameter of diversity_model", name, PARAMETERS)
        if not (name == "capacity" and prior == math.inf):
            check_prior(name, prior)
    return DiversityModel(priors, process)


def default_priors(species: float, age: float) -> dict[str, Prior]:
    """A clade that has slowed down began faster than its mean rate of growth."""
    net = math.exp(extant_priors(species, age)["birth"].parameters[0])
    return {"birth": around(2 * net), "capacity": around(1.5 * species, 1.0)}


@dataclass(frozen=True, eq=False)
class DiversityModel:
    """Call it with a tree."""

    priors: dict[str, Any]
    options: dict[str, Any]

    def __call__(self, tree: Tree) -> None:
        priors = self.settled(tree).priors
        values: dict[str, Any] = {}
        for name in PARAMETERS:
            prior = priors[name] if name in priors else dist.Uniform(0, values["birth"])
            is_free = isinstance(prior, dist.Distribution)
            values[name] = numpyro.sample(name, prior) if is_free else prior
        numpyro.sample("tree", self.process(tree, values), obs=tree)

    def settled(self, tree: Tree) -> DiversityModel:
        """With the priors that this tree suggests, so that other trees get the same."""
        if {"birth", "capacity"} <= self.priors.keys():
            return self
        require_whole(tree)
        defaults = default_priors(self.species(tree), float(self.age(tree)))
        priors = {name: prior.distribution() for name, prior in defaults.items()}
        return replace(self, priors=priors | self.priors)

    def without_limit(self) -> DiversityModel:
        """The constant rates that this model nests."""
        options = {k: v for k, v in self.options.items() if k not in ("dependence", "acts_on")}
        return DiversityModel(self.priors | {"capacity": math.inf}, options)

    def species(self, tree: Tree) -> float:
        """How many are alive today."""
        rho = self.options.get("rho", 1)
        if not 0 < rho <= 1:
            raise InputError(f"rho must be a share above 0 and up to 1, not {rho}.")
        return float(tree.num_tips / rho + self.options.get("missing", 0))

    def age(self, tree: Tree) -> Array:
        if not isinstance(tree, Tree) or tree.shape:
            raise InputError("The model takes one Tree. Read it with jaxbd.read_tree.")
        if "age" in self.options or self.options.get("start", "crown") == "crown":
            return self.options.get("age", tree.root_age)
        if not (is_traced(tree) or tree.origin > tree.root_age):
            raise InputError(
                "A stem start needs an age before the root. Give it as age, or as the root edge."
            )
        return tree.origin

    def process(self, tree: Tree, values: Mapping[str, Any]) -> dist.Distribution:
        """The distribution of trees at these values of the free parameters, such as estimates."""
        birth, death, capacity = ({**self.priors, **values}[name] for name in PARAMETERS)
        options = self.options | {"age": self.age(tree)}
        if self.priors.get("capacity") == math.inf and not options.get("missing"):
            # The same density, at a small part of the cost.
            shared = options.keys() & {"age", "rho", "start", "condition", "labelled"}
            return EpisodicBirthDeath(birth, death, **{name: options[name] for name in shared})
        return DiversityDependentBirthDeath(birth, death, capacity, **options)


def phylodiversity_rates(
    parameters: Mapping[str, Array], age: Array, species: Array, phylodiversity: Array
) -> tuple[Array, Array]:
    """Linear diversity dependence in which old, distinct species also help or hinder speciation.

    The birth rate is max(0, birth - (birth - death) N / capacity + effect · P / N), with P the
    total length of the branches that join the N living species to the start. It is an argument
    for `jaxbd.mcem`, with `signed=["effect"]`.
    """
    birth, death, capacity = (parameters[name] for name in PARAMETERS)
    rate = birth - (birth - death) * species / capacity
    return jnp.maximum(rate + parameters["effect"] * phylodiversity / species, 0), death


def first_guess(model: DiversityModel, tree: Tree) -> dict[str, float]:
    """Values under which the tree is possible, from which a search can start."""
    defaults = default_priors(model.species(tree), float(model.age(tree)))
    guess = {name: float(np.exp(prior.parameters[0])) for name, prior in defaults.items()}
    fixed = {k: v for k, v in model.priors.items() if not isinstance(v, dist.Distribution)}
    birth = fixed.get("birth", guess["birth"] + fixed.get("death", 0))
    return {"birth": birth, "death": birth / 5, "capacity": guess["capacity"]} | fixed
