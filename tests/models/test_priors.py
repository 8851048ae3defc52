import numpy as np
import pytest
from scipy import stats

from jaxbd.errors import InputError
from jaxbd.models.defaults import empirical_bayes
from jaxbd.models.priors import Prior
from jaxbd.models.settings import Event, Rate, Settings


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("LogNormal(-2, 0.5)", stats.lognorm(0.5, scale=np.exp(-2))),
        ("exponential(10)", stats.expon(scale=0.1)),
        ("gamma:2,8", stats.gamma(2, scale=1 / 8)),
        ("uniform(0.05,0.25)", stats.uniform(0.05, 0.2)),
        (" beta( 18 , 2 ) ", stats.beta(18, 2)),
    ],
)
def test_parameters_mean_what_the_manual_says(text, law):
    prior, levels = Prior.parse(text), np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(prior.quantiles(levels), law.ppf(levels))
    assert float(prior.distribution().log_prob(0.2)) == pytest.approx(law.logpdf(0.2))
    assert Prior.parse(str(prior)) == prior


@pytest.mark.parametrize(
    "text",
    [
        "",
        "-1",
        "nan",
        "1,2",
        "cauchy(0,1)",
        "gamma(1)",
        "gamma(0,1)",
        "uniform(2,1)",
        "beta(1,inf)",
    ],
)
def test_bad_priors_are_refused(text):
    with pytest.raises(InputError, match="prior"):
        Prior.parse(text)


def test_the_empirical_prior_has_twice_the_variance():
    draws = np.random.default_rng(0).lognormal(size=100)
    fitted = empirical_bayes(draws).distribution()
    np.testing.assert_allclose([fitted.mean, fitted.variance], [draws.mean(), 2 * draws.var()])


def test_settings_survive_storage_and_newer_ones_are_refused():
    prior = Prior.parse("beta(1,2)")
    rates = {"birth": Rate(prior, "gmrf", (0, 1 / 3, 2), widths=(1 / 3, 5 / 3))}
    settings = Settings(
        "diversification", rates, {"burst": Event(0.5, prior, (1.0,))}, stem_length=prior
    )
    assert Settings.from_json(settings.to_json()) == settings
    with pytest.raises(InputError, match="newer"):
        Settings.from_json(settings.to_json().replace('"version": 1', '"version": 2'))
