import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.special import softmax

from jaxbd import ConvergenceWarning, InputError, Tree
from jaxbd.diagnostics.species import species_through_time
from jaxbd.distributions.diversity_scoring import Settings
from jaxbd.inference.augmentation import Augmenter
from jaxbd.inference.mcem import mcem
from jaxbd.models.diversity import diversity_model, phylodiversity_rates
from jaxbd.processes.diversity.rates import CapacityRates
from tests import master_equation

AGES = [8.0, 7.6, 7.3, 6.5, 6.2, 5.6, 4.9, 3.1, 2.0, 0.9, 0.5, 0.2]
TREE = Tree.from_branching_times(AGES)


def by_count(p, age, species, phylodiversity):
    return CapacityRates(*p)(species)


def weighted(rates, parameters, tree=TREE, age=8.0, size=2000, start="crown", rho=1, missing=0):
    settings, random = Settings.of(start, "none", rho, missing), np.random.default_rng(0)
    source = Augmenter(rates, len(parameters), tree, age, settings, random)
    return source.draw(np.array(parameters, float), size, size)


@pytest.mark.parametrize(
    ("rates", "options"),
    [
        ((1.0, 0.2, 14.0), {}),
        ((2.5, 0.3, 12.5), {}),
        ((0.4, 0.2, 300.0), {}),
        ((1.0, 0.2, 16.0), {"rho": 0.9}),
        ((1.0, 0.2, 18.0), {"missing": 4}),
        ((1.0, 0.2, 14.0), {"start": "stem", "age": 9.0}),
    ],
)
def test_the_mean_weight_is_the_exact_likelihood(rates, options):
    found, error = weighted(by_count, rates, **options).log_likelihood(np.array(rates))
    stem = "start" in options
    exact = master_equation.log_joint(
        master_equation.linear(*rates),
        [9.0] * stem + AGES,
        lineages=2 - stem,
        **{name: options[name] for name in ("rho", "missing") if name in options},
    )
    assert error < 0.05 and found == pytest.approx(exact, abs=3.5 * error)


def test_weighted_histories_agree_with_the_exact_reconstruction():
    rates = {"birth": 1.0, "death": 0.3, "capacity": 15.0}
    levels = tuple((np.arange(200) + 0.5) / 200)
    ages, quantiles = species_through_time(diversity_model(), TREE, rates, levels)
    sample = weighted(by_count, [*rates.values()])
    weights = softmax(sample.weigh(np.array([*rates.values()]))[0])
    means = weights @ sample.species(np.arange(len(weights)), ages)
    assert means == pytest.approx(quantiles.mean(0), abs=0.15)
    assert means[[0, -1]] == pytest.approx([2, 13]) and means[20] > 12


def bare_crown(rates, age, rho, random):
    """The chance of sampling one species on each side of a clade that is grown species by species.
    It keeps each one's path from the root, and thins a clock that is faster than all events."""
    paths, now = [((0, age),), ((1, age),)], age
    for label in range(2, 10**6, 2):
        now -= random.exponential(1 / (4 * len(paths)))
        if now < 0 or len({path[0] for path in paths}) < 2:
            left = sum(path[0][0] for path in paths)
            return left * (len(paths) - left) * rho**2 * (1 - rho) ** (len(paths) - 2)
        ends = [[*(start for _, start in path[1:]), now] for path in paths]
        pairs = (zip(path, end, strict=True) for path, end in zip(paths, ends, strict=True))
        length = sum({edge: edge[1] - end for pair in pairs for edge, end in pair}.values())
        birth, death = rates(now, len(paths), length)
        assert birth + death < 4
        if (u := 4 * random.random()) < birth + death:
            path = paths.pop(random.integers(len(paths)))
            paths += [(*path, (label + side, now)) for side in range(2 * (u < birth))]
    raise AssertionError


def test_weights_follow_time_and_phylogenetic_diversity():
    def rates(age, species, length):
        return 2.5 / (1 + (length / 5) ** 3), 0.4 + 0.3 * age

    random, tree = np.random.default_rng(0), Tree.from_branching_times([2])
    chances = np.array([bare_crown(rates, 2.0, 0.3, random) for _ in range(4000)])
    sample = weighted(lambda _, *state: rates(*state), [0], tree, 2.0, rho=0.3)
    found, error = sample.log_likelihood(np.zeros(1))
    error = np.hypot(error, chances.std() / chances.mean() / len(chances) ** 0.5)
    assert error < 0.03 and found == pytest.approx(np.log(chances.mean()), abs=3.5 * error)


def test_it_reaches_the_exact_maximum_with_the_exact_errors(monkeypatch):
    monkeypatch.setattr("jaxbd.inference.mcem.PILOT_POINTS", 2)
    ages = [8.0, 7.0, 5.5, 4.2, 3.4, 2.6, 1.9, 1.3, 0.9, 0.6, 0.3, 0.1]

    def power(birth, death, n):
        return birth / n, death + 0 * n

    def loss(p):
        return -master_equation.log_joint(lambda n: power(*p, n), ages, size=40)

    fit = mcem(
        lambda p, age, n, _: power(p["b"], p["d"], n),
        Tree.from_branching_times(ages),
        {"b": 1.0, "d": 0.5},
        max_draws=12_000,
    )
    best = optimize.minimize(loss, [3, 0.2], method="Nelder-Mead", options={"xatol": 1e-4})
    slope = lambda p: optimize.approx_fprime(p, loss, 1e-6)  # noqa: E731
    errors = np.sqrt(np.diag(np.linalg.inv(optimize.approx_fprime(best.x, slope, 1e-4))))
    assert fit.converged and fit.effective_draws > 4000 and fit.error_precision < 0.25
    for name, exact, error in zip("bd", best.x, errors, strict=True):
        assert fit.monte_carlo_errors[name] < error / 10
        assert fit.estimates[name] == pytest.approx(exact, abs=3.5 * fit.monte_carlo_errors[name])
        assert fit.standard_errors[name] == pytest.approx(error, rel=3 * fit.error_precision)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=3.5 * fit.log_likelihood_error)


def test_collapsed_weights_are_reported(monkeypatch):
    def flickering(p, age, species, _):
        return p["birth"] * jnp.exp(3 * jnp.sin(90 * age)), 0.1

    monkeypatch.setattr("jaxbd.inference.mcem._Search.pilot", lambda *_: (128, np.inf))
    monkeypatch.setattr("jaxbd.inference.mcem.MOST_CLOSINGS", 1)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        fit = mcem(flickering, TREE, {"birth": 0.05}, effective_draws=256, max_draws=256)
    assert not fit.converged and fit.effective_draws < 64


def test_without_its_effect_the_example_is_the_linear_model():
    values = {"birth": 1.0, "death": 0.2, "capacity": 14.0, "effect": 0.0}
    for species in 3.0, 20.0:
        expected = jax.device_get(CapacityRates(1.0, 0.2, 14.0)(species))
        assert np.allclose(phylodiversity_rates(values, 1.0, species, 30.0), expected)


@pytest.mark.parametrize(
    ("rates", "initial", "options", "cause"),
    [
        (lambda p, *_: (p["x"], 0.1), {"x": -1.0}, {}, "positive unless"),
        (lambda p, *_: (p["x"], 0.1), {"x": 1.0}, {"signed": ["y"]}, "not known"),
        (lambda p, *_: p["x"], {"x": 1.0}, {}, "two single numbers"),
        (lambda p, *_: (p["x"], 0.1), {"x": 1.0}, {"age": 3}, "younger than the root"),
    ],
)
def test_bad_arguments_are_named(rates, initial, options, cause):
    with pytest.raises(InputError, match=cause):
        mcem(rates, TREE, initial, **options)
