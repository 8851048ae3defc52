"""The trees and priors of Magee et al. (2020) and Magee (2021) that the benchmarks time."""

from functools import partial
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxbd

SHARED = Path(__file__).resolve().parents[2] / "shared"
ZETA, SPREAD = 0.0021, 1.17481
EXTANT = {
    "pygo": ("pygopodidae/pygopodidae.tre", 41 / 46),
    "sim200": ("simulated/sim200.tre", 1.0),
    "sim5000": ("simulated/sim5000.tre", 1.0),
    "squamates": ("wild/squamates_3951.nwk", 0.49),
    "fish": ("wild/fish_tree_of_life_treepl.nwk", 0.37),
}
NAMES = (*EXTANT, "hiv", "crocs")


def observe(tree, *rates, **options):
    process = jaxbd.EpisodicBirthDeath(*rates, age=tree.root_age, condition="none", **options)
    numpyro.sample("tree", process, obs=tree)


def birth_field(guess, epochs=100):
    zeta = ZETA if epochs == 100 else None
    return jaxbd.hsmrf("birth", epochs, start=dist.LogNormal(np.log(guess), SPREAD), zeta=zeta)


def extant(tree, rho, epochs=100):
    birth = birth_field(np.log(tree.num_tips / rho / 2) / tree.root_age, epochs)
    observe(tree, birth, numpyro.sample("death", dist.Exponential(10.0)), rho=rho)


def hiv(tree):
    birth = birth_field(np.log(tree.num_tips) / tree.root_age)
    death = numpyro.sample("death", dist.LogNormal(-2.272073, 0.0733896))
    sampling = numpyro.sample("sampling", dist.Exponential(1e-5))
    observe(tree, birth, death, sampling, rho=0, removal=1)


def crocs(tree, expected=0.5):
    starts = {
        "birth": (2.419378, 12.73681),
        "death": (2.139694, 11.11393),
        "sampling": (2.323535, 385.7661),
    }
    rates = [jaxbd.hsmrf(name, 100, start=dist.Gamma(*g), zeta=ZETA) for name, g in starts.items()]
    killed = jaxbd.mass_extinctions("mass_extinction", 99, expected=expected)
    observe(tree, *rates, rho=14 / 25, mass_extinction=killed)


def case(name):
    """The model, with its tree bound."""
    if name in EXTANT:
        path, rho = EXTANT[name]
        return partial(extant, jaxbd.read_tree(SHARED / "data" / path), rho)
    model, path = {
        "hiv": (hiv, "hiv/treedater.tre"),
        "crocs": (crocs, "crocodylomorphs/Wilberg.tre"),
    }[name]
    return partial(model, jaxbd.read_tree(SHARED / "data" / path))
