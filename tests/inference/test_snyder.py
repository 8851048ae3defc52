import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from jaxbd import (
    ConvergenceWarning,
    EpisodicBirthDeath,
    InputError,
    SmoothBirthDeath,
    Tree,
    ready_model,
    snyder_filter,
)
from jaxbd.inference import snyder

TIMES = np.append(4.0, -np.sort(-np.random.default_rng(1).uniform(0, 4, 28)))
TREE = Tree.from_branching_times(TIMES, origin=5.0)
LENGTH = 4 + TIMES.sum()
YULE = ready_model("yule", priors={"birth": dist.Gamma(3.0, 2.0)})
quiet = pytest.mark.filterwarnings("ignore::jaxbd.ConvergenceWarning")


def test_the_yule_posterior_its_path_and_its_evidence_are_the_analytic_ones(monkeypatch):
    monkeypatch.setattr(snyder, "_NUMBERS_A_CHUNK", 1 << 14)
    points = np.linspace(0.005, 12, 2400)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        found = snyder_filter(YULE, TREE, grid={"birth": points})
    exact = stats.gamma(3 + 28, scale=1 / (2 + LENGTH))
    np.testing.assert_allclose(found.joint, exact.pdf(points) * 0.005, atol=1e-12)
    assert found.means["birth"] == pytest.approx(exact.mean(), abs=1e-10)
    assert found.errors["birth"] == pytest.approx(exact.std(), abs=1e-10)
    assert found.mean_of(lambda birth: 1 / birth)[0] == pytest.approx((2 + LENGTH) / 30)
    evidence = 3 * np.log(2) - special.gammaln(3) + special.gammaln(31) - 31 * np.log(2 + LENGTH)
    assert found.log_evidence == pytest.approx(evidence, abs=1e-9)

    np.testing.assert_array_equal(found.ages, [*TIMES, 0])
    waited = np.cumsum(np.arange(2, 30) * -np.diff(TIMES))
    means = (3 + np.arange(1, 29)) / (2 + waited)
    np.testing.assert_allclose(found.path["birth"][1:-1] @ points, means, rtol=1e-5)


def shifting(birth, shift, **options):
    def rate(age):
        return jnp.where(age < shift, birth, 0.9)

    return SmoothBirthDeath(rate, 0.3, rho=0.6, breaks=[1.0], mass_extinction=0.4, **options)


@quiet
@pytest.mark.parametrize("options", [{"age": 5.0, "start": "stem"}, {"age": 4.0, "labelled": True}])
def test_it_equals_likelihoods_2_and_5_also_where_the_mesh_must_find_a_jump(options):
    def model(tree):
        birth, shift = (numpyro.sample(name, dist.Exponential()) for name in ("birth", "shift"))
        numpyro.sample("tree", shifting(birth, shift, **options), obs=tree)

    grid = {"shift": [1.7, 3.3], "birth": [0.2, 0.9, 1.5]}
    found = snyder_filter(model, TREE, grid=grid)
    for row, shift in zip(found.log_likelihood, grid["shift"], strict=True):
        for value, birth in zip(row, grid["birth"], strict=True):
            events = {"breaks": [1.0, shift], "mass_extinction": [0.4, 0]}
            exact = EpisodicBirthDeath([birth, birth, 0.9], 0.3, rho=0.6, **events, **options)
            assert value == pytest.approx(float(exact.log_prob(TREE)), abs=1e-7, rel=0)
    np.testing.assert_allclose(found.marginals["birth"], found.joint.sum(0))


@quiet
def test_rates_may_depend_on_the_number_of_lineages():
    def model(tree, lineages):
        room = numpyro.sample("room", dist.Uniform(20.0, 80.0))
        birth = jnp.maximum(1 - lineages / room, 0)
        numpyro.sample("tree", EpisodicBirthDeath(birth, 0, age=4.0), obs=tree)

    found = snyder_filter(model, TREE, grid=12)
    np.testing.assert_allclose(found.grid["room"], np.arange(22.5, 80, 5))
    counts = np.arange(2, 31)
    births = np.maximum(1 - counts / found.grid["room"][:, None], 0)
    with np.errstate(divide="ignore"):
        expected = np.log(births[:, :-1]).sum(1) + births @ (counts * np.diff([*TIMES, 0]))
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-9)
    assert found.log_evidence == pytest.approx(special.logsumexp(expected) - np.log(12))


@pytest.mark.parametrize(
    ("points", "message"),
    [(np.linspace(0.05, 0.4, 30), "edge, at its highest"), (np.linspace(0.01, 9, 20), "few cells")],
)
def test_a_poor_grid_warns(points, message):
    with pytest.warns(ConvergenceWarning) as caught:
        snyder_filter(YULE, TREE, grid={"birth": points})
    assert any(message in str(each.message) for each in caught)


def test_cells_with_a_negative_rate_have_no_mass_and_are_counted():
    def model(tree):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("tree", SmoothBirthDeath(lambda a: 0.5 + slope * a, 0, age=4.0), obs=tree)

    with pytest.warns(ConvergenceWarning, match="8 cells have a rate that is negative"):
        found = snyder_filter(model, TREE, grid={"slope": np.linspace(-0.5, 1, 31)})
    assert not found.joint[:8].any() and found.joint[8] > 0


@pytest.mark.parametrize(
    ("model", "grid", "message"),
    [
        (YULE, {"rate": [1, 2]}, "the model samples birth"),
        (YULE, {"birth": [2, 1]}, "increasing"),
        (YULE, {"birth": [-1, 1]}, "rules out"),
        (ready_model("bothvar"), 1000, "too large"),
        (ready_model("yule", condition="tips"), 5, "survives"),
        (ready_model("constant", field="gmrf"), 5, "not one number"),
    ],
)
def test_refusals(model, grid, message):
    with pytest.raises(InputError, match=message):
        snyder_filter(model, TREE, grid=grid)
