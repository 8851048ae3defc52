import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import gammaln

import jaxbd
from jaxbd import ConvergenceWarning, EpisodicBirthDeath, InputError, Tree
from jaxbd.inference.evidence import evidence

AGES = np.array([10, 9.8, 9.5, 9.3, 9, 8.8, 8.5, 8, 7.7, 7, 6.5, 4, 1.5])
COUNTS = np.array([3, 4, 0, 3, 8, 9])
TREE = Tree.from_branching_times(AGES)


def yule():
    birth = numpyro.sample("birth", dist.Exponential(0.5))
    numpyro.sample("tree", EpisodicBirthDeath(birth, 0, age=10), obs=TREE)


def regression(size):
    random = np.random.default_rng(1)
    design = random.normal(size=(6, size))
    data = design @ random.normal(size=size)

    def model():
        slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([size]))
        numpyro.sample("data", dist.Normal(design @ slopes, 1), obs=data)

    return model, stats.multivariate_normal(cov=design @ design.T + np.eye(6)).logpdf(data)


def counts_on_a_field():
    rates = jaxbd.hsmrf("rates", 6, zeta=0.1, start=dist.LogNormal(1, 0.5))
    losses = jaxbd.mass_extinctions("losses", 6, expected=1)
    numpyro.sample("data", dist.Poisson(rates * (1 - losses)), obs=COUNTS)


def simple_monte_carlo(draws):
    random = np.random.default_rng(0)
    scales = 0.1 * np.abs(random.standard_cauchy((draws, 1)) * random.standard_cauchy((draws, 5)))
    steps = np.column_stack([random.normal(1, 0.5, draws), random.normal(0, scales)])
    losses = (random.random((draws, 6)) < 1 / 6) * random.beta(18, 2, (draws, 6))
    rates = np.exp(steps.cumsum(1).clip(max=50)) * (1 - losses)
    weights = stats.poisson.pmf(COUNTS, rates).prod(1)
    return np.log(weights.mean()), weights.std() / weights.mean() / draws**0.5


def test_the_yule_evidence_is_the_analytic_one():
    found = evidence(yule)
    exact = np.log(0.5) + gammaln(13) - 13 * np.log(0.5 + AGES.sum() + 10)
    assert found.converged and found.temperatures == 1 and found.error < 0.02
    assert found.log_evidence == pytest.approx(exact, abs=3.5 * found.error)
    assert found.draws["birth"].mean() == pytest.approx(13 / (10.5 + AGES.sum()), rel=0.1)


@pytest.mark.parametrize("size", [3, 20])
def test_errors_are_the_spread_about_the_exact_value(size):
    model, exact = regression(size)
    runs = [evidence(model, seed=seed, particles=64, max_error=1) for seed in range(10)]
    scores = np.array([(run.log_evidence - exact) / run.error for run in runs])
    assert (runs[0].temperatures > 1) == (size == 20)
    assert abs(scores.mean()) < 1.1 and 0.4 < scores.std() < 1.9


def test_a_field_with_events_agrees_with_simple_monte_carlo():
    found = evidence(counts_on_a_field)
    simple, error = simple_monte_carlo(300_000)
    assert found.converged and found.temperatures > 1 and error < 0.1
    assert found.log_evidence == pytest.approx(simple, abs=3.5 * np.hypot(error, found.error))


def test_prior_mass_on_which_the_data_are_impossible_counts():
    def model():
        limit = numpyro.sample("limit", dist.Uniform(0, 10))
        numpyro.factor("seen", jax.numpy.where(limit > 9, -jax.numpy.log(limit), -np.inf))

    found = evidence(model)
    assert found.log_evidence == pytest.approx(np.log(np.log(10 / 9) / 10), abs=3.5 * found.error)


def test_an_unmet_error_warns_and_an_improper_prior_is_refused():
    def improper():
        mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("data", dist.Normal(mean), obs=1.0)

    with pytest.warns(ConvergenceWarning, match="Raise particles"):
        assert not evidence(regression(3)[0], max_error=1e-5, max_runs=12).converged
    with pytest.raises(InputError, match="improper"):
        evidence(improper)
