"""Alignments on a tree that grew by one of the ready-made processes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxbd.distributions.sequences import SequenceEvolution
from jaxbd.formats.calibrations import Calibration
from jaxbd.models.catalogue import PROCESSES
from jaxbd.models.defaults import around
from jaxbd.models.priors import Prior
from jaxbd.models.settings import Settings
from jaxbd.priors.clades import clade
from jaxbd.priors.clocks import lognormal_clock
from jaxbd.trees.alignment import Alignment
from jaxbd.trees.taxa import Taxa

SUBSTITUTION_PRIORS = {
    "kappa": Prior("lognormal", (1.0, 1.25)),
    "gamma_shape": around(2.0),
    "invariant": Prior("beta", (1.0, 1.0)),
}


@dataclass(frozen=True)
class SequenceSettings:
    """Each partition has its own clock and its own substitution parameters.

    Attributes:
        age: The prior on the start of the process.
        parameters: Those of `SequenceEvolution` that are estimated.
        clock_spread: None for a strict clock.
    """

    age: Prior
    parameters: tuple[str, ...]
    clock_rate: Prior
    clock_spread: Prior | None
    calibrations: tuple[Calibration, ...] = ()


def sequences(
    partitions: Mapping[str, Alignment], taxa: Taxa, settings: Settings, evolution: SequenceSettings
) -> None:
    age = evolution.age.draw("root_age" if settings.start == "crown" else "origin")
    tree = numpyro.sample("tree", PROCESSES[settings.model](settings, age), infer={"taxa": taxa})
    for each in evolution.calibrations:
        # A slash would start a group in the result's file.
        name = f"age_of_{each.name}".replace("/", "_")
        clade(name, tree, each.taxa, age=age_density(each), monophyletic=each.monophyletic)
    for number, alignment in enumerate(partitions.values(), 1):
        end = f"_{number}" * (len(partitions) > 1)
        rate = evolution.clock_rate.draw(f"clock_rate{end}")
        if evolution.clock_spread:
            spread = evolution.clock_spread.draw(f"clock_spread{end}")
            rate = lognormal_clock(f"branch_rates{end}", tree, rate, spread)
        given = {name: numpyro.sample(name + end, _prior(name)) for name in evolution.parameters}
        numpyro.sample(f"alignment{end}", SequenceEvolution(tree, rate, **given), obs=alignment)


def _prior(name: str) -> Any:
    if name in SUBSTITUTION_PRIORS:
        return SUBSTITUTION_PRIORS[name].distribution()
    return dist.Dirichlet(np.ones(4 if name == "frequencies" else 6))


def age_density(calibration: Calibration) -> dist.Distribution | None:
    young, old = calibration.youngest, calibration.oldest
    if calibration.prior:
        prior = Prior.parse(calibration.prior).distribution()
        shift = dist.transforms.AffineTransform(young, 1.0, prior.support)
        return dist.TransformedDistribution(prior, shift) if young else prior
    if old < np.inf:
        return dist.Uniform(young, old)
    return dist.ImproperUniform(dist.constraints.greater_than(young), (), ()) if young else None
