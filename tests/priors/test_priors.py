import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import stats

from jaxbd import EpisodicBirthDeath, InputError, Tree, gmrf, hsmrf, mass_extinctions, merge_grids
from jaxbd.priors.scale import solve_zeta

DRAWS = 40_000


def prior_draws(prior, *args, **options):
    return Predictive(lambda: prior("x", *args, **options), num_samples=DRAWS)(jax.random.key(0))


def grid_average(zeta, n, horseshoe):
    scale = zeta * np.tan(np.pi / 2 * np.linspace(1e-4, 1 - 1e-4, 2000))
    local = np.tan(np.pi / 2 * np.linspace(1e-10, 1 - 1e-10, 2000)) if horseshoe else 1
    return (n - 1) * 2 * stats.norm.sf(np.log(2) / np.outer(scale, local)).mean()


@pytest.mark.parametrize(
    ("horseshoe", "n", "published"),
    [
        (True, 10, 0.044),
        (True, 20, 0.017),
        (True, 50, 0.005),
        (True, 100, 0.0021),
        (True, 200, 0.00084),
        (False, 100, 0.0094),
    ],
)
def test_zeta_is_the_published_one_but_for_its_quadrature(horseshoe, n, published):
    """Magee et al. (2020) average over 2,000 quantiles of each scale. The last is nearly infinite,
    and adds (n - 1) / 4000 shifts or so for each scale. Our integral with that excess is theirs."""
    assert grid_average(published, n, horseshoe) == pytest.approx(np.log(2), rel=0.04)
    zeta = solve_zeta(np.log(2), (1.0,) * (n - 1), horseshoe=horseshoe)
    excess = grid_average(zeta, n, horseshoe) - np.log(2)
    assert 0 < excess < (1 + horseshoe) * (n - 1) / 4000


@pytest.mark.parametrize("prior", [hsmrf, gmrf])
@pytest.mark.parametrize("widths", [None, np.geomspace(1, 100, 12)], ids=["equal", "unequal"])
def test_the_prior_makes_the_expected_number_of_shifts(prior, widths):
    with np.errstate(all="ignore"):
        changes = np.diff(np.log(prior_draws(prior, 12, expected_shifts=1.5, widths=widths)["x"]))
    shifts = (~(np.abs(changes) < np.log(2))).sum(1)
    assert shifts.mean() == pytest.approx(1.5, abs=4 * shifts.std() / np.sqrt(DRAWS))


def unit_scale(*args, **options):
    return handlers.substitute(gmrf, {"x_global_scale": 1.0})(*args, zeta=0.1, **options)


def test_variance_grows_with_the_time_between_midpoints():
    changes = np.diff(np.log(prior_draws(unit_scale, 3, widths=[1.0, 1.0, 5.0])["x"]))
    np.testing.assert_allclose(changes.var(0), [0.005, 0.015], rtol=0.03)


def test_a_reverting_field_has_the_ornstein_uhlenbeck_covariance():
    draws = prior_draws(unit_scale, 40, reversion=0.15, widths=np.full(40, 2.0))
    away = np.log(draws["x"] / draws["x_mean"][:, None])
    stationary = 0.1**2 / (2 * 0.3)
    assert away[:, -1].var() == pytest.approx(stationary, rel=0.03)
    assert np.mean(away[:, -1] * away[:, -3]) == pytest.approx(stationary * np.exp(-0.6), rel=0.05)


def test_a_second_order_field_has_independent_second_differences():
    bends = np.diff(np.log(prior_draws(unit_scale, 5, order=2)["x"]), 2)
    np.testing.assert_allclose(np.cov(bends.T), 0.01 * np.eye(3), atol=3e-4)


def test_mass_extinctions_are_rare_and_large():
    sizes = prior_draws(mass_extinctions, 10, expected=2.0, size=dist.Beta(6.0, 2.0))["x"]
    assert (sizes > 0).sum(1).mean() == pytest.approx(2, abs=0.03)
    assert sizes[sizes > 0].mean() == pytest.approx(0.75, abs=0.003)


def test_rates_on_their_own_grids_equal_the_merged_grid():
    tree = Tree.from_branching_times([4, 2.5, 1.5, 0.5])
    merged = merge_grids(
        birth=([0.9, 0.4], [0.1 + 0.2]),
        death=([0.2, 0.7, 0.5], [0.3, 2.0]),
        mass_extinction=([0.5], [1.0]),
    )
    by_hand = EpisodicBirthDeath(
        [0.9, 0.4, 0.4, 0.4],
        [0.2, 0.7, 0.7, 0.5],
        age=4,
        breaks=[0.3, 1, 2],
        mass_extinction=[0, 0.5, 0],
    )
    assert EpisodicBirthDeath(**merged, age=4).log_prob(tree) == by_hand.log_prob(tree)
    with pytest.raises(InputError, match="need 2"):
        merge_grids(birth=([1.0], [2.0]))


@pytest.mark.parametrize(
    ("prior", "n", "options", "message"),
    [
        (hsmrf, 1, {}, "constant rate"),
        (hsmrf, 10**9, {}, "limit of 100,000"),
        (mass_extinctions, 10**9, {}, "limit of 100,000"),
        (hsmrf, 10.0, {}, "whole number"),
        (hsmrf, 10, {"start": 0.1}, "must be a NumPyro distribution"),
        (hsmrf, 10, {"start": dist.Normal(-2, 1)}, "use LogNormal"),
        (gmrf, 10, {"expected_shifts": 9}, "below the number of places"),
        (gmrf, 10, {"expected_shifts": 1, "zeta": 0.1}, "either"),
        (gmrf, 10, {"order": 3}, "1 or 2"),
        (gmrf, 10, {"order": 2, "reversion": 0.1}, "needs order=1"),
        (gmrf, 10, {"widths": [1, 2]}, "10 positive lengths"),
        (mass_extinctions, 10, {"expected": 10}, "between 0 and n"),
        (mass_extinctions, 10, {"size": dist.Uniform()}, "Beta"),
    ],
)
def test_bad_arguments_are_named(prior, n, options, message):
    with pytest.raises(InputError, match=message):
        handlers.seed(prior, 0)("x", n, **options)
