import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbd
from jaxbd.distributions.rounding import ERROR_PER_TIP


def yule(tips):
    return jaxbd.Tree.from_branching_times(np.random.default_rng(0).uniform(0, 10, tips - 1))


def density(tree, dtype):
    rates = np.array([0.7, 0.5], dtype), dtype(0.3)
    with jax.enable_x64(dtype is np.float64):
        return float(jaxbd.EpisodicBirthDeath(*rates, age=tree.root_age).log_prob(tree))


def test_only_a_tree_too_large_for_float32_is_warned_of():
    small, large = yule(5000), yule(100_000)
    with warnings.catch_warnings(action="error"):
        exact, _ = density(large, np.float64), density(small, np.float32)
    with pytest.warns(UserWarning, match="In float32 .* tree can be off by 0.3.*Use float64"):
        rounded = density(large, np.float32)
    assert 0 < abs(rounded - exact) < ERROR_PER_TIP * 100_000


def test_an_alignment_too_large_for_float32_is_warned_of():
    dna = jaxbd.Alignment.from_sequences(dict.fromkeys("ab", "A" * 2_000_000))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="this alignment can be off"):
        jaxbd.SequenceEvolution(jaxbd.read_tree("(a:1,b:1);"), 0.01).log_prob(dna)


def test_float32_draws_follow_the_exact_posterior():
    tree = yule(40)

    def model():
        birth = numpyro.sample("birth", dist.Gamma(2.0, 4.0))
        numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, 0, age=tree.root_age), obs=tree)

    posterior = jaxbd.sample(model, precision="float32", min_ess=1000)["posterior"]
    assert posterior["birth"].dtype == posterior.attrs["precision"] == "float32"
    exact = stats.gamma(2 + 38, scale=1 / (4 + tree.ages.sum() + tree.root_age))
    assert stats.kstest(posterior["birth"].values.ravel(), exact.cdf).statistic < 1.63 / 1000**0.5
