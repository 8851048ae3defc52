import numpy as np
import pytest

from jaxbd.diagnostics.diversity import MOST_SPECIES, Steps, predict_diversity, surviving_histories
from jaxbd.formats.read import read_tree
from jaxbd.models.priors import Prior
from jaxbd.models.settings import Event, Rate, Settings
from tests.constructed import constructed

FOSSIL_TREE = read_tree("((A:60,B:60):40,(C:28,D:68):20);", extant=True)


def constant_steps(birth, loss, *, draws=20_000, count=10, duration=1.0):
    zeros = np.zeros((draws, count))
    return Steps(zeros + duration, zeros + birth, zeros + loss, zeros.copy(), zeros.copy())


def close(sample, mean):
    return abs(sample.mean() - mean) < 4 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize(("birth", "death"), [(0.3, 0.1), (0.2, 0.2), (0.1, 0.25), (0.2, 0.0)])
def test_a_surviving_clade_has_kendalls_geometric_size(birth, death):
    species, _ = surviving_histories(np.random.default_rng(0), constant_steps(birth, death), 1)
    net = birth - death
    mean = 1 + birth * (np.expm1(10 * net) / net if net else 10)
    sizes = species[species[:, 0] > 0, 0]
    assert len(sizes) == 20_000
    assert close(sizes, mean)
    assert close(sizes == 1, 1 / mean)


def test_events_scale_the_clade_at_their_own_break():
    steps = constant_steps(0.0, 0.0, draws=2000)
    steps.killed[:, 6], steps.burst[:, 3] = 0.9, 0.5
    species, time_lived = surviving_histories(np.random.default_rng(0), steps, 1000)
    assert np.all(species[:, 7] == 1000)
    assert close(species[:, 6], 100)
    assert close(species[:, 3], 150)
    assert np.all(time_lived[:, 6] == 1000)


def test_a_runaway_clade_is_held_at_the_cap():
    species, _ = surviving_histories(np.random.default_rng(0), constant_steps(1e9, 1, draws=5), 2)
    assert np.all(species[:, 0] == MOST_SPECIES)


def predicted(death, events=None):
    rates = {"birth": "exponential(1)", "death": death, "sampling": "0.01"}
    rates = {name: Rate(Prior.parse(text), "constant", (0, 100)) for name, text in rates.items()}
    killing = {"mass_extinction": Event(0.5, Prior.parse("beta(1,1)"), (50.0,))}
    settings = Settings("diversification", rates, {} if events is None else killing)
    attrs = {"settings": settings.to_json()}
    result = constructed(tree=FOSSIL_TREE, birth=np.full(2000, 0.05), events=events, attrs=attrs)
    return predict_diversity(result, draws=2000)


def test_pure_birth_gives_exponential_diversity_and_fossil_counts():
    diversity = predicted("0")
    assert close(diversity.species[:, 0], 2 * np.exp(5))
    assert np.all(diversity.species[:, -1] == 2)
    assert close(diversity.fossils.sum(axis=1), 0.01 * 2 * np.expm1(5) / 0.05)
    assert close(diversity.fossils[:, 0], 0.01 * 2 * (np.exp(5) - np.exp(4.75)) / 0.05)
    assert np.flatnonzero(diversity.observed_fossils).tolist() == [2, 10]


def test_a_stored_mass_extinction_cuts_the_curve_at_its_age():
    diversity = predicted("0", np.full((2000, 1), 0.5))
    at = np.searchsorted(diversity.ages, 50)
    before, after = diversity.species[:, [at + 1, at]].mean(axis=0)
    assert after / before == pytest.approx(0.5 * np.exp(0.05 * 0.5), rel=0.03)


def test_draws_that_never_survive_are_counted():
    diversity = predicted("50")
    assert (len(diversity.species), diversity.unfinished) == (0, 2000)
