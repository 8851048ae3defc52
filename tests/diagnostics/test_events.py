import numpy as np
import pytest

from jaxbd.diagnostics.events import event_between, event_series
from jaxbd.errors import InputError
from tests.constructed import constructed, steps


@pytest.fixture
def result():
    """A certain event at 66, and one in half of the draws that is at 20 or at 21."""
    sizes = np.zeros((1000, 99))
    sizes[:, 65], sizes[:300, 19], sizes[300:500, 20] = 0.9, 0.8, 0.8
    return constructed(birth=steps(100, 0.1), events=sizes)


def test_one_break_has_the_thesis_bayes_factor(result):
    support = event_between(result, (20, 20)).support
    assert support.two_ln == pytest.approx(2 * np.log((0.3 / 0.7) / (0.5 / 98.5)))
    assert support.bound == ""


def test_a_window_counts_a_draw_once_and_widens_the_prior(result):
    window = event_between(result, (22.5, 19.5))
    assert window.support.posterior_probability == 0.5
    assert window.support.prior_probability == pytest.approx(1 - (98.5 / 99) ** 3)
    assert (window.age_young, window.age, window.age_old) == (20, 20, 22)
    assert window.size == pytest.approx(0.8)
    assert event_between(result, (0, 100)).support.posterior_probability == 1


def test_agreeing_draws_give_bounds(result):
    certain, never = (event_between(result, (age, age)) for age in (66, 50))
    assert (certain.support.bound, never.support.bound) == (">", "<")
    assert certain.support.two_ln == pytest.approx(2 * np.log(1000 * 197))
    assert np.isnan(never.size)


def test_neighbouring_breaks_make_one_peak(result):
    assert [peak.age for peak in event_series(result)["mass_extinction"].peaks()] == [66, 20]


def test_an_upper_bound_is_not_a_peak():
    few = constructed(birth=steps(100, 0.1, draws=20), events=np.zeros((20, 99)))
    assert event_between(few, (5, 5)).support.two_ln > 2
    assert event_series(few)["mass_extinction"].peaks() == []


def test_bad_questions_are_refused(result):
    with pytest.raises(InputError, match="No break"):
        event_between(result, (20.2, 20.8))
    with pytest.raises(InputError, match="it has: mass_extinction"):
        event_between(result, (0, 50), "burst")
