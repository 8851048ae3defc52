"""The trees and priors of Magee et al. (2020) and Magee (2021) that the benchmarks time."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpyro

import jaxbd
from jaxbd.models.defaults import around
from jaxbd.models.priors import Prior

SHARED = Path(__file__).resolve().parents[2] / "shared"
ZETA = 0.0021
"""The papers' global scale for 100 epochs."""
EXTANT = {
    "pygo": ("pygopodidae/pygopodidae.tre", 41 / 46),
    "sim200": ("simulated/sim200.tre", 1.0),
    "sim5000": ("simulated/sim5000.tre", 1.0),
    "squamates": ("wild/squamates_3951.nwk", 0.49),
    "fish": ("wild/fish_tree_of_life_treepl.nwk", 0.37),
}
NAMES = (*EXTANT, "hiv", "crocs")


@dataclass(frozen=True)
class Case:
    """A crown process without conditioning, which every baseline can express.

    Attributes:
        fields: The rates with a horseshoe field, each with the prior on its youngest epoch.
        constants: The other rates.
        mass_extinctions: The number expected; their sizes are Beta(18, 2).
    """

    name: str
    tree: jaxbd.Tree
    fields: dict[str, Prior]
    constants: dict[str, Prior]
    rho: float
    removal: float = 0.0
    mass_extinctions: float = 0.0
    epochs: int = 100

    def model(self) -> None:
        zeta = ZETA if self.epochs == 100 else None
        rates = {
            name: jaxbd.hsmrf(name, self.epochs, start=prior.distribution(), zeta=zeta)
            for name, prior in self.fields.items()
        } | {name: prior.draw(name) for name, prior in self.constants.items()}
        if self.mass_extinctions:
            rates["mass_extinction"] = jaxbd.mass_extinctions(
                "mass_extinction", self.epochs - 1, expected=self.mass_extinctions
            )
        process = jaxbd.EpisodicBirthDeath(
            **rates, age=self.tree.root_age, rho=self.rho, removal=self.removal, condition="none"
        )
        numpyro.sample("tree", process, obs=self.tree)


def extant(name: str, tree: jaxbd.Tree, rho: float, epochs: int = 100) -> Case:
    birth = around(np.log(tree.num_tips / rho / 2) / tree.root_age)
    death = Prior("exponential", (10.0,))
    return Case(name, tree, {"birth": birth}, {"death": death}, rho, epochs=epochs)


def case(name: str) -> Case:
    if name in EXTANT:
        path, rho = EXTANT[name]
        return extant(name, jaxbd.read_tree(SHARED / "data" / path), rho)
    if name == "hiv":
        tree = jaxbd.read_tree(SHARED / "data/hiv/treedater.tre", extant=False)
        constants = {
            "death": Prior("lognormal", (-2.272073, 0.0733896)),
            "sampling": Prior("exponential", (1e-5,)),
        }
        birth = around(np.log(tree.num_tips) / tree.root_age)
        return Case(name, tree, {"birth": birth}, constants, rho=0.0, removal=1.0)
    starts = {
        "birth": Prior("gamma", (2.419378, 12.73681)),
        "death": Prior("gamma", (2.139694, 11.11393)),
        "sampling": Prior("gamma", (2.323535, 385.7661)),
    }
    tree = jaxbd.read_tree(SHARED / "data/crocodylomorphs/Wilberg.tre")
    return Case(name, tree, starts, {}, rho=14 / 25, mass_extinctions=0.5)


def yule_tree(tips: int, age: float = 100.0) -> tuple[jaxbd.Tree, float]:
    """Branching ages of a pure-birth tree of this size, and the rate that suits it."""
    birth = np.log(tips / 2) / age
    uniform = np.random.default_rng(0).uniform(size=tips - 2)
    ages = -np.log1p(uniform * np.expm1(-birth * age)) / birth
    return jaxbd.Tree.from_branching_times(np.append(ages, age)), birth
