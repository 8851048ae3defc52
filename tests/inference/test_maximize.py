import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxbd
from jaxbd import EpisodicBirthDeath, InputError, Tree
from jaxbd.inference.basis import check_comparable
from jaxbd.inference.maximize import maximize, maximize_each
from jaxbd.inference.surface import Surface

FALL = stats.chi2.ppf(0.95, 1) / 2
DATA = np.random.default_rng(0).normal(30, 2, 12)
SLOWING = Tree.from_branching_times([10, 9.5, 9, 8, 7, 6.5, 5, 4.5, 4, 3, 2, 1.5, 1, 0.6])


def normal(data):
    # Priors far from the data must not matter.
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    sd = numpyro.sample("sd", dist.LogNormal(-3, 0.1))
    numpyro.deterministic("variance", sd**2)
    numpyro.sample("data", dist.Normal(mean, sd), obs=data)


def constant(tree, **options):
    birth = numpyro.sample("birth", dist.LogNormal(-1, 1))
    death = numpyro.sample("death", dist.Exponential(5))
    numpyro.sample("tree", EpisodicBirthDeath(birth, death, age=tree.root_age, **options), obs=tree)


def test_a_normal_sample_has_its_textbook_answers():
    fit, n, sd = maximize(normal, DATA), len(DATA), DATA.std()
    assert fit.converged and fit.parameters == ("mean", "sd") and fit.starts_agreeing > 8
    assert fit.estimates == pytest.approx({"mean": DATA.mean(), "sd": sd, "variance": sd**2}, 1e-5)
    errors = {"mean": sd / n**0.5, "sd": sd / (2 * n) ** 0.5, "variance": sd**2 * (2 / n) ** 0.5}
    assert fit.standard_errors == pytest.approx(errors, 1e-3)
    half = sd * np.sqrt(np.expm1(2 * FALL / n))
    assert fit.intervals["mean"] == pytest.approx(DATA.mean() + np.array([-half, half]), abs=1e-3)
    ratios = fit.intervals["variance"] / sd**2
    assert n / 2 * (np.log(ratios) + 1 / ratios - 1) == pytest.approx([FALL, FALL], abs=2e-3)
    assert fit.intervals["sd"] ** 2 == pytest.approx(fit.intervals["variance"], 1e-3)
    assert fit.aic == pytest.approx(4 - 2 * stats.norm.logpdf(DATA, DATA.mean(), sd).sum())
    assert fit.aicc == pytest.approx(fit.aic + 12 / 9)


def test_no_extinction_is_flagged_and_profiles_leave_the_boundary():
    fit, ages = maximize(constant, SLOWING), SLOWING.ages[:14]
    yule = 13 / (ages.sum() + 10)
    assert fit.estimates == pytest.approx({"birth": yule, "death": 0}, 1e-5)
    assert fit.on_boundary == {"birth": False, "death": True}
    assert fit.standard_errors["birth"] == pytest.approx(yule / 13**0.5, 1e-3)
    assert np.isnan(fit.standard_errors["death"]) and "on a boundary" in str(fit)

    def nee(birth, death):
        r = birth - death
        lineage = 2 * np.log(abs(r / (birth - death * np.exp(-r * ages)))) - r * ages
        survival = r / (birth - death * np.exp(-r * 10))
        return 13 * np.log(birth) + lineage.sum() + lineage[0] - 2 * np.log(survival)

    def fall(function):
        found = optimize.minimize_scalar(lambda x: -function(x), bounds=(1e-9, 2))
        return fit.log_likelihood + found.fun

    assert fit.intervals["death"][0] == 0
    assert fall(lambda b: nee(b, fit.intervals["death"][1])) == pytest.approx(FALL, abs=2e-3)
    for end in fit.intervals["birth"]:
        assert fall(lambda d, end=end: nee(end, d)) == pytest.approx(FALL, abs=2e-3)


def test_dependent_supports_params_simplexes_and_infinite_estimates():
    def model():
        high = numpyro.param("high", 1.0, constraint=dist.constraints.positive)
        low = numpyro.sample("low", dist.Uniform(0, high))
        numpyro.sample("counts", dist.Poisson(jnp.stack([low, high])), obs=np.array([20, 90]))
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("kinds", dist.Multinomial(50, shares), obs=np.array([10, 15, 25]))
        limit = numpyro.sample("limit", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.factor("slowing", -8 / limit)

    fit = maximize(model)
    ends = fit.intervals["low"]
    assert 20 * np.log(20 / ends) + ends - 20 == pytest.approx([FALL, FALL], abs=2e-3)
    assert fit.standard_errors["low"] == pytest.approx(20**0.5, 1e-3)
    assert fit.estimates["shares"] == pytest.approx([0.2, 0.3, 0.5], abs=1e-5)
    assert fit.estimates["limit"] == np.inf and fit.on_boundary["limit"]
    assert fit.intervals["limit"] == pytest.approx([8 / FALL, np.inf], 1e-3)
    assert fit.num_parameters == 5


def test_what_the_data_cannot_tell_has_no_finite_error():
    def model():
        a, b = numpyro.sample("pair", dist.Normal(0, 1).expand([2]))
        numpyro.deterministic("total", a + b)
        numpyro.sample("data", dist.Normal(a + b, 2), obs=DATA)

    fit = maximize(model)
    assert np.all(fit.standard_errors["pair"] == np.inf)
    assert fit.standard_errors["total"] == pytest.approx(2 / 12**0.5, 1e-3)
    assert np.all(fit.intervals["pair"] == [-np.inf, np.inf])


def test_the_highest_of_several_maxima_is_found():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 3))
        numpyro.factor("waves", 3 * jnp.cos(3 * (x - 2)) - jnp.abs(x - 2))

    fit = maximize(model, starts=32, level=None)
    assert fit.estimates["x"] == pytest.approx(2, abs=1e-5) and fit.intervals == {}


def test_a_batch_of_trees_gets_each_its_own_maximum():
    trees = [SLOWING, Tree.from_branching_times([9, 4, 2, 1, 0.5, 0.3, 0.2, 0.1])]
    fits = maximize_each(constant, Tree.stack(trees))
    singles = [maximize(constant, tree, level=None) for tree in trees]
    assert fits.converged.all()
    assert fits.log_likelihood == pytest.approx([s.log_likelihood for s in singles], abs=1e-6)
    assert fits.estimates["death"] == pytest.approx([0, singles[1].estimates["death"]], abs=1e-4)


def test_fields_and_impossible_data_are_refused():
    def field():
        process = EpisodicBirthDeath(jaxbd.gmrf("birth", 4), 0.1, age=10.0)
        numpyro.sample("tree", process, obs=SLOWING)

    def impossible():
        numpyro.factor("never", -jnp.inf * numpyro.sample("x", dist.Exponential(1)))

    with pytest.raises(InputError, match="'birth' is a field"):
        maximize(field)
    with pytest.raises(InputError, match="zero probability"):
        maximize(impossible)
    with pytest.raises(InputError, match="level"):
        maximize(normal, DATA, level=95)


def test_unlike_fits_are_not_comparable(monkeypatch):
    monkeypatch.setattr("jaxbd.inference.surface.trace", lambda *_: None)

    def basis(tree=SLOWING, **options):
        return Surface(lambda: constant(tree, **options), params=True).basis

    check_comparable({"a": basis(), "b": basis(condition="survival"), "c": basis(rho=0.5)})
    older = jax.tree.map(lambda a: a * 2 if np.asarray(a).dtype == float else a, SLOWING)
    for other, cause in [
        (basis(older), "different data"),
        (basis(condition="tips"), "condition"),
        (basis(start="stem"), "condition"),
        (basis(labelled=True), "normalisation"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_comparable({"a": basis(), "b": other})
