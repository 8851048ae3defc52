import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers

from jaxbd import Covariate, InputError, Tree, gmrf, ready_model
from jaxbd.distributions.smooth import as_process
from jaxbd.models.candidates import CANDIDATES
from jaxbd.models.ready import FAMILIES

TREE = Tree.from_branching_times([4.0, 3.0, 2.5, 1.0])
HEAT = Covariate([0, 2, 4, 9], [12, 10, 20, 99])
AGES = np.array([0.0, 1.0, 3.0])
T, X = 4 - AGES, HEAT(AGES)
VALUES = {
    "birth": 0.7,
    "death": 0.2,
    "initial_birth": 2.0,
    "final_death": 0.3,
    "excess": 1.5,
    "decay": 0.4,
    "rise": 0.6,
    "fold": 3.0,
    "ceiling": 1.0,
    "birth_slope": 0.2,
    "birth_offset": 1.0,
    "death_slope": 0.3,
    "death_offset": 2.0,
}
LINEAR, EXPONENTIAL = 1 + (X - 12) / 7, 3 ** ((X - 12) / 10)
EXPECTED = {
    "yule": (0.7, 0),
    "constant": (0.7, 0.2),
    "spvar": (2 * np.exp(-0.4 * T), 0.2),
    "exvar": (0.7, 0.3 * (1 - np.exp(-0.6 * T))),
    "bothvar": (2 * np.exp(-0.4 * T), 0.3 * (1 - np.exp(-0.6 * T))),
    "speciation_decay": (0.2 + 1.5 * np.exp(-0.4 * T), 0.2),
    "logistic": (1 / (1 + np.exp(1 - 0.2 * T)), 1 / (1 + np.exp(2 - 0.3 * T))),
    "birth_linear": (0.7 * LINEAR, 0.2),
    "birth_exponential": (0.7 * EXPONENTIAL, 0.2),
    "death_linear": (0.7, 0.2 * LINEAR),
    "death_exponential": (0.7, 0.2 * EXPONENTIAL),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_rates_are_those_of_the_formula(name):
    model = ready_model(name, covariate=HEAT if FAMILIES[name].uses_covariate else None)
    rates = jax.jit(lambda process: process.at(AGES))(as_process(model.process(TREE, VALUES))[0])
    np.testing.assert_allclose(rates.birth, EXPECTED[name][0])
    np.testing.assert_allclose(rates.death, EXPECTED[name][1])


def sites(model, values):
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace(TREE)


def test_a_covariate_as_the_mean_of_a_field():
    model = ready_model("birth_exponential", covariate=HEAT, field="gmrf", epochs=2)
    found = sites(model, {"fold": 3.0})
    # The epochs' mean temperatures are 11 and 15.
    expected = found["birth_residual"]["value"] * np.array([1, 3**0.4])
    np.testing.assert_allclose(found["birth"]["value"], expected)
    np.testing.assert_allclose(found["tree"]["fn"].birth, expected)
    assert float(found["effect"]["value"]) == pytest.approx(np.log(3) / 10)
    with pytest.raises(InputError, match="3 positive rates"):
        sites(lambda _: gmrf("birth", 3, mean=[1, -1, 2]), {})


def test_default_priors_follow_the_unit_of_time():
    slow = Tree.from_branching_times(10 * TREE.ages[:4])
    first, second = (ready_model("spvar").priors(tree) for tree in (TREE, slow))
    for name, prior in first.items():
        assert float(prior.mean) == pytest.approx(10 * float(second[name].mean))


def test_every_candidate_is_named_in_the_help():
    from jaxbd.cli.compare.flags import CompareFlags

    text = CompareFlags.__annotations__["models"].__metadata__[0].help
    assert [name for name in CANDIDATES if name not in text] == []


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("spvars", {}, "Choose from"),
        ("spvar", {"priors": {"birth": 1.0}}, "initial_birth"),
        ("spvar", {"priors": {"decay": dist.Normal()}}, "cannot be negative"),
        ("spvar", {"covariate": HEAT}, "does not depend"),
        ("spvar", {"field": "hsmrf"}, "With a field"),
        ("spvar", {"start": "stem"}, "root edge"),
        ("birth_linear", {}, "needs a covariate"),
        ("birth_linear", {"covariate": Covariate([0, 3], [1, 2])}, "covers ages 0 to 3"),
        ("birth_linear", {"covariate": Covariate([0, 5], [1, 1])}, "is constant"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(InputError, match=message):
        sites(ready_model(name, **options), {})
