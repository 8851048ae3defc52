from dataclasses import replace

import numpy as np
import numpyro
import pytest

from jaxbd import EpisodicBirthDeath, InputError, Tree, compare, ready_model
from jaxbd.diagnostics import histories

TREE = Tree.from_branching_times([4.0, 3.0, 2.5, 1.0], origin=5.0)


def pruned(tree):
    ready_model("yule")(Tree.from_branching_times(tree.ages[:3]))


def halved(tree):
    with numpyro.handlers.scale(scale=0.5):
        ready_model("yule")(tree)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (pruned, "different data"),
        (ready_model("spvar", condition="tips"), "condition 'crown, tips'|has 'crown, tips'"),
        (ready_model("spvar", start="stem"), "stem"),
        (ready_model("spvar", labelled=True), "normalisation"),
        (halved, "normalisation"),
    ],
)
def test_unlike_fits_are_refused_before_any_is_made(other, message):
    with pytest.raises(InputError, match=message):
        compare({"constant": ready_model("constant"), "other": other}, TREE)


def test_other_refusals():
    with pytest.raises(InputError, match="two or more"):
        compare(["yule"], TREE)
    with pytest.raises(InputError, match="Only its evidence"):
        models = {"yule": ready_model("yule"), "field": ready_model("constant", field="gmrf")}
        compare(models, TREE, evidence=False)
    with pytest.raises(InputError, match="incomplete"):
        compare(["yule", "constant"], replace(TREE, overflow=True))


def test_the_paradis_metric_of_evenly_expected_branchings():
    # The steps are 1/3 high, at a quarter, five eighths and three quarters of the root's age.
    ends, levels = np.array([0, 1, 2.5, 3, 4]) / 4, np.arange(4) / 3
    expected = np.sum((ends[1:] - levels) ** 3 - (ends[:-1] - levels) ** 3) / 3
    assert histories.paradis_metric(TREE, histories.ages(TREE) / 4) == pytest.approx(expected, 1e-5)


def test_histories_have_the_closed_forms_of_constant_rates():
    def model(tree):
        birth = numpyro.sample("birth", numpyro.distributions.Exponential())
        numpyro.sample("tree", EpisodicBirthDeath(birth, 0.3, rho=0.5, age=4.0), obs=tree)

    found = histories.histories(model, TREE, "tree", {"birth": np.array([0.8])})
    odds = 0.5 * 0.8 * np.expm1(0.5 * histories.ages(TREE)) / 0.5
    np.testing.assert_allclose(found.younger[0], odds / (1 + odds) * (1 + 1 / odds[-1]), atol=1e-12)
    np.testing.assert_allclose(found.pulled_speciation[0], np.diff(np.log1p(odds[::20])) / 0.04)
    np.testing.assert_allclose(found.pulled_diversification, 0.5)
