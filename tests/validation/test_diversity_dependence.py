"""The diversity-dependent model against DDD, against its own simulator, and MCEM against both."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxbd
from jaxbd.diagnostics.bootstrap import diversity_test
from jaxbd.distributions.diversity import DiversityDependentBirthDeath
from jaxbd.inference.mcem import mcem
from jaxbd.models.diversity import diversity_model
from jaxbd.processes.diversity.rates import CapacityRates
from tests import master_equation
from tests.distributions.test_diversity_dependent import CASES, check_against_ddd

NAMES = "birth", "death", "capacity"


def linear(p, age, species, phylodiversity):
    return CapacityRates(*(p[name] for name in NAMES))(species)


@pytest.fixture
def dendroica(shared):
    return jaxbd.read_tree(shared / "data/wild/dendroica_branching_times.txt")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_every_density_of_ddd(case):
    check_against_ddd(case)


def test_the_maximum_of_ddd_with_missing_species():
    case = next(case for case in CASES if "maximum" in case and case["missing"])
    tree, peer = jaxbd.Tree.from_branching_times(case["branching_ages"]), case["maximum"]
    fit = jaxbd.maximize(diversity_model(missing=case["missing"]), tree, level=None)
    assert fit.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-4)
    assert [*fit.estimates.values()] == pytest.approx(
        [peer["lambda0"], peer["mu"], peer["K"]], 0.02
    )


def test_dendroica_has_the_maximum_of_ddd(dendroica):
    # DDD 5.2.4, dd_ML with cond=1 and btorph=1.
    fit = jaxbd.maximize(diversity_model(), dendroica, level=None)
    print(fit, fit.starts_agreeing, fit.cpu_seconds)
    assert fit.log_likelihood == pytest.approx(-41.767638, abs=1e-5)
    assert [*fit.estimates.values()] == pytest.approx([2.119884, 0.108366, 25.6198], rel=1e-3)


def test_mcem_reaches_the_exact_maximum_on_dendroica(dendroica):
    def loss(p):
        return -master_equation.log_joint(master_equation.linear(*p), dendroica.ages[:25], size=32)

    bounds = [(1, 5), (0, 1), (24, 40)]
    exact = optimize.minimize(loss, [2, 0.1, 25.5], method="Nelder-Mead", bounds=bounds)
    fit = mcem(linear, dendroica, {"birth": 1.0, "death": 0.2, "capacity": 39.0})
    print(fit, exact.x, -exact.fun)
    assert fit.converged
    for name, value in zip(NAMES, exact.x, strict=True):
        assert fit.estimates[name] == pytest.approx(value, abs=3.5 * fit.monte_carlo_errors[name])
    assert fit.log_likelihood == pytest.approx(-exact.fun, abs=3.5 * fit.log_likelihood_error)


def test_the_bootstrap_rejects_constant_rates_for_dendroica(dendroica):
    found = diversity_test(diversity_model(), dendroica, replicates=39)
    print(found, found.p_value, found.aic_false_alarms, np.sort(found.simulated).round(2))
    assert found.p_value == 1 / 40 and np.isfinite(found.simulated).all()
    # χ² would have AIC choose the larger model for 8% of these trees.
    assert found.aic_false_alarms > 0.2


def test_the_diversity_posterior_is_calibrated():
    def model():
        birth = numpyro.sample("birth", dist.LogNormal(0.0, 0.3))
        death = numpyro.sample("death", dist.Uniform(0, 0.4 * birth))
        capacity = numpyro.sample("capacity", dist.Uniform(6, 16))
        numpyro.sample("tree", DiversityDependentBirthDeath(birth, death, capacity, age=6.0))

    calibration = jaxbd.calibrate(model, replicates=150, draws=19, max_draws=600, max_nodes=52)
    print(calibration, calibration.p_values)
    assert calibration.passed


def test_the_coverage_of_mcem(monkeypatch):
    """A short pilot saves most of the time. It sets when the iterations stop, and the last stage
    goes on to the maximum from wherever that is."""
    for name, value in ("ITERATIONS", 6), ("POINTS", 1), ("REPEATS", 3):
        monkeypatch.setattr(f"jaxbd.inference.mcem.PILOT_{name}", value)
    truth = dict(zip(NAMES, (1.0, 0.15, 18.0), strict=True))
    trees = DiversityDependentBirthDeath(**truth, age=8.0).sample(jax.random.key(0), (60,))
    covered, held, settled = [], [], []
    for seed, tree in enumerate(trees.unstack()):
        initial = {"birth": 0.7, "death": 0.1, "capacity": 1.3 * tree.num_tips}
        with warnings.catch_warnings(action="ignore", category=jaxbd.ConvergenceWarning):
            fit = mcem(
                linear,
                tree,
                initial,
                seed=seed,
                accuracy=0.1,
                effective_draws=1024,
                max_draws=4096,
            )
        covered.append([fit.intervals[n][0] <= truth[n] <= fit.intervals[n][1] for n in NAMES])
        held.append([fit.on_boundary[name] for name in NAMES])
        settled.append(fit.converged)
        print(
            len(held), np.sum(covered, 0), np.sum(held, 0), sum(settled), fit.estimates, flush=True
        )
    # An estimate on a boundary has no interval. Of the others, at least 80% should cover.
    for hits, count in zip(np.sum(covered, 0), len(held) - np.sum(held, 0), strict=True):
        assert stats.binomtest(hits, count, 0.8, alternative="less").pvalue > 0.05
