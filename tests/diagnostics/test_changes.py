import numpy as np
import pytest

from jaxbd.diagnostics.bayes_factor import bayes_factor
from jaxbd.diagnostics.changes import change_between, find_changes
from jaxbd.diagnostics.field_prior import prior_log_rates
from jaxbd.errors import InputError
from tests.constructed import HORSESHOE, constructed, steps


def test_a_step_is_found_with_its_age_size_and_direction():
    (change,) = find_changes(constructed(birth=steps(30, 0.1, 70, 0.4))).clear
    assert (change.direction, change.age_old, change.age, change.age_young) == ("fall", 30, 30, 30)
    assert change.fold == pytest.approx(4, rel=0.01)
    spread = np.exp(1.645 * 0.02 * np.sqrt(2))
    assert change.fold_interval == pytest.approx((4 / spread, 4 * spread), rel=0.01)
    assert change.support.bound == ">"


def test_rises_and_falls_are_listed_oldest_first():
    found = find_changes(constructed(birth=steps(20, 0.1, 30, 0.5, 30, 0.25, 20, 0.75))).clear
    assert [(c.direction, c.age, round(c.fold)) for c in found] == [
        ("fall", 80, 3),
        ("rise", 50, 2),
        ("fall", 20, 5),
    ]


def test_a_slow_decline_is_one_change_over_most_of_its_span():
    decline = steps(100, 1.0) * np.geomspace(1, 20, 100)
    (change,) = find_changes(constructed(birth=decline)).clear
    assert change.age_old - change.age_young > 85
    assert change.age == pytest.approx(50, abs=6)
    assert 14 < change.fold < 20


def test_a_step_of_uncertain_age_gets_a_window_that_covers_it():
    at = np.random.default_rng(0).integers(40, 61, (1000, 1))
    (change,) = find_changes(constructed(birth=np.where(np.arange(100) < at, 0.1, 0.3))).clear
    assert (change.age_young, change.age_old) == (40, 60)
    assert change.age == pytest.approx(50, abs=1)


def test_a_flat_posterior_is_evidence_against_change():
    found = find_changes(constructed(birth=steps(100, 0.2)))
    assert (found.clear, found.candidate, found.anywhere.bound) == ((), None, "<")
    assert found.anywhere.two_ln < -10


@pytest.mark.parametrize("prior", [HORSESHOE, {"prior": "gmrf", "zeta": 0.0094}])
def test_the_prior_itself_is_no_evidence(prior):
    rng = np.random.default_rng(1)
    scales = rng.standard_cauchy((4000, 1)) * prior["zeta"]
    if prior["prior"] == "hsmrf":
        scales = scales * rng.standard_cauchy((4000, 100))
    levels = np.cumsum(scales * rng.standard_normal((4000, 100)), axis=1)
    found = find_changes(constructed(birth=np.exp(levels.clip(-300, 300)), prior=prior))
    assert found.anywhere.two_ln == pytest.approx(0, abs=0.25)
    assert (found.clear, found.candidate) == ((), None)


def test_a_tiny_certain_change_passes_the_fixed_window_test_but_is_not_reported():
    result = constructed(birth=steps(50, 0.1, 50, 0.11, noise=0.01))
    assert change_between(result, (20, 80)).support.two_ln > 10
    assert not find_changes(result).clear
    assert find_changes(result, fold=1.05).clear


def test_a_found_window_is_set_against_the_prior_odds_of_a_fall_anywhere():
    draws = steps(50, 0.1, 50, 0.4)
    draws[:20] = 0.2
    (change,) = find_changes(constructed(birth=draws)).clear
    prior = prior_log_rates(HORSESHOE, 100)[::5]
    falls = np.mean([np.triu(row - row[:, None]).max() > np.log(1.25) for row in prior])
    assert change.support.prior_probability == pytest.approx(falls, abs=0.03)
    expected = 2 * np.log(49 / (falls / (1 - falls)))
    assert change.support.two_ln == pytest.approx(expected, abs=0.3)


def test_a_prior_that_expects_change_leaves_only_a_candidate():
    wild = {"prior": "gmrf", "zeta": 10.0}
    found = find_changes(constructed(birth=steps(50, 0.1, 50, 0.4), prior=wild))
    assert not found.clear
    assert (found.candidate.age, found.candidate.support.bound) == (50, ">")


def test_a_fixed_window_gives_the_papers_bayes_factor():
    draws = steps(50, 0.1, 50, 0.4)
    draws[:20] = draws[:20, ::-1]
    support = change_between(constructed(birth=draws), (80, 20)).support
    assert (support.prior_probability, support.posterior_probability) == (0.5, 0.98)
    assert support.two_ln == pytest.approx(2 * np.log(49))


def test_a_bound_follows_the_effective_sample_size_not_the_number_of_draws():
    result = constructed(birth=steps(50, 0.1, 50, 0.4), attrs={"min_ess_bulk": 50.0})
    assert str(change_between(result, (20, 80)).support) == f"2 ln BF > {2 * np.log(50):.1f}"


def test_a_bound_is_never_below_an_estimate_from_fewer_agreeing_draws():
    values = [bayes_factor(p, 0.3, 400).two_ln for p in np.linspace(0, 1, 4001)]
    assert np.all(np.diff(values) >= 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: find_changes(r, "death"), "no field prior"),
        (lambda r: find_changes(r, "brith"), "it has: birth, death"),
        (lambda r: find_changes(r, fold=1), "above 1"),
        (lambda r: change_between(r, (5, 500)), "between 0 and 100"),
        (lambda r: change_between(r, (5.1, 5.2)), "one epoch"),
        (lambda r: find_changes({}), "result of jaxbd.sample"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(constructed(birth=steps(100, 0.2), death=np.ones(1000)))
