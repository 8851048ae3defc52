"""Speciation and extinction through time, with fossils and mass extinctions if there are any."""

import numpy as np
import numpyro

from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.models.parts import draw_age, draw_events, draw_rate
from jaxbd.models.settings import Settings
from jaxbd.priors.grids import merge_grids
from jaxbd.trees.tree import Array, Tree


def diversification(tree: Tree, settings: Settings) -> None:
    numpyro.sample("tree", clade_process(settings, draw_age(tree, settings)), obs=tree)


def clade_process(settings: Settings, age: Array) -> EpisodicBirthDeath:
    rates = {name: (draw_rate(name, rate), rate.breaks) for name, rate in settings.rates.items()}
    events = {
        name: (draw_events(name, each), np.array(each.breaks))
        for name, each in settings.events.items()
    }
    return EpisodicBirthDeath(
        **merge_grids(**rates, **events),
        age=age,
        rho=settings.rho,
        removal=settings.removal,
        start=settings.start,
        condition=settings.condition,
        diversified_from=settings.diversified_from,
    )
