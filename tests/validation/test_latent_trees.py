"""The sampler of trees against the simulator: the prior, and posteriors by weighting."""

import numpy as np
import pytest

from jaxbd.inference.latent import regraft
from tests.latent_trees import Case

CASES = {
    "prior": Case(options={"rho": 0.8, "mass_extinction": [0.4, 0]}),
    "prior with ancestors": Case(fossils=2, options={"start": "stem", "removal": 0.2}),
    "posterior": Case(fossils=2, sequences=True, calibrated=True, options={"start": "stem"}),
    "posterior of a crown": Case(fossils=1, sequences=True, options={"condition": "survival"}),
}


def largest_z(case, draws=6000):
    scores = case.z_scores(1_000_000, draws)
    print("\n", {name: round(float(z), 1) for name, z in scores.items()})
    return np.abs(list(scores.values())).max()


@pytest.mark.parametrize("name", CASES)
def test_latent_trees_follow_the_simulator(name):
    assert largest_z(CASES[name]) < 3.7


def test_latent_trees_show_a_missing_hastings_term(monkeypatch):
    offers = regraft.Regraft._offers
    monkeypatch.setattr(regraft.Regraft, "_offers", lambda *args: (*offers(*args)[:2], 0 * args[1]))
    assert largest_z(CASES["prior with ancestors"], 2000) > 6
