import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd
from jaxbd.diagnostics.uniformity import UniformityTest


def normal_mean(noise=1.0):
    mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    numpyro.sample("y", dist.Normal(mean, noise).expand([3]).to_event(1), obs=np.zeros(3))


def test_fitting_the_wrong_noise_is_caught():
    found = jaxbd.calibrate(normal_mean, replicates=200, simulate_from=lambda: normal_mean(2.0))
    assert not found.passed
    assert found.coverage(0.9)["mean"] < 0.75
    assert str(found).startswith("Not calibrated")


def test_a_tree_model_passes_although_its_large_trees_are_left_out():
    def model():
        birth = numpyro.sample("birth", dist.LogNormal(0.0, 0.5))
        numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, 0.3, age=3.0))

    found = jaxbd.calibrate(model, replicates=310, max_nodes=40)
    assert found.passed
    assert found.too_large > 50
    assert {name: len(ranks) for name, ranks in found.ranks.items()} == {
        "birth": 310,
        "log_likelihood": 310,
    }
    assert found.coverage(0.5)["birth"] == pytest.approx(0.5, abs=0.1)


def test_the_band_is_simultaneous_and_agrees_with_the_p_value():
    test, random = UniformityTest(200, 19), np.random.default_rng(1)
    low, high = test.band(0.1)
    samples = random.integers(20, size=(3000, 200))
    inside = np.array([np.all((low <= d) & (d <= high)) for d in map(test.difference, samples)])
    assert inside.mean() == pytest.approx(0.9, abs=0.02)
    np.testing.assert_array_equal(inside, [test.p_value(ranks) > 0.1 for ranks in samples])


def test_coverage_of_uniform_ranks_is_exact():
    found = jaxbd.Calibration({"x": np.arange(50)}, 49, np.ones(50, bool), 0, 0)
    for probability in (0.5, 0.9, 0.95):
        assert found.coverage(probability)["x"] == pytest.approx(probability)


def with_factor():
    numpyro.factor("extra", numpyro.sample("x", dist.Normal()))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (with_factor, {}, "cannot be simulated"),
        (lambda: numpyro.sample("x", dist.Normal()), {}, "Name its data"),
        (normal_mean, {"observed": ["z"]}, "no such sample site"),
        (normal_mean, {"replicates": 3}, "10 or more"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(jaxbd.InputError, match=message):
        jaxbd.calibrate(model, **options)
