import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_simpson

from jaxbd import (
    Covariate,
    InputError,
    SmoothBirthDeath,
    Tree,
    simulate_complete,
)
from jaxbd.distributions import smooth_scoring
from jaxbd.trees.tree import Kind
from tests.simulated import assert_well_formed

TREE = Tree.from_branching_times([2.0, 1.6, 1.1, 0.4, 0.1])
KEY = jax.random.key(0)


def rising(level=0.4, **options):
    return SmoothBirthDeath(lambda age: level * jnp.exp(age), 0.3, **{"age": 2.0} | options)


def test_other_numbers_in_the_same_function_compile_nothing():
    first = rising(0.4).log_prob(TREE)
    compiled = smooth_scoring._score_one._cache_size()
    assert rising(0.5).log_prob(TREE) != first
    assert smooth_scoring._score_one._cache_size() == compiled
    assert 0 <= rising().integration_error(TREE) < 1e-6


def test_batches_of_functions_and_trees_cross_jit():
    other = Tree.from_branching_times([1.5, 0.3])
    process = rising(jnp.array([[0.4], [0.5]]), age=np.array([2.0, 1.5]))
    assert process.batch_shape == (2, 2)
    found = jax.jit(lambda p, t: p.log_prob(t))(process, Tree.stack([TREE, other]))
    expected = [[rising(b, age=t.root_age).log_prob(t) for t in (TREE, other)] for b in (0.4, 0.5)]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_float32_and_lowering_for_accelerators():
    def score(level):
        return rising(level).log_prob(TREE)

    single = score(np.float32(0.4))
    assert single.dtype == np.float32 and float(single) == pytest.approx(
        float(score(0.4)), abs=1e-4
    )
    with jax.enable_x64(False):
        jax.export.export(jax.jit(jax.grad(score)), platforms=["cuda", "tpu"])(np.float32(0.4))


@pytest.mark.parametrize(
    ("birth", "message"),
    [
        (lambda age: 1 - age, "birth must be a finite rate.* at age 1.0"),
        (lambda age: 1 if age < 1 else 2, "jnp.where"),
        (lambda age: np.exp(age), "jax.numpy"),
        (Covariate([0, 1.5], [1, 2], name="heat"), "heat covers ages 0 to 1.5"),
        (Covariate([0.5, 3], [1, 2]), "covers ages 0.5 to 3"),
    ],
)
def test_bad_functions_are_refused(birth, message):
    with pytest.raises(InputError, match=message):
        SmoothBirthDeath(birth, 0.3, age=2.0).log_prob(TREE)


def test_a_rough_covariate_is_integrated_between_its_own_ages():
    rng = np.random.default_rng(0)
    ages = np.append(rng.uniform(0, 2, 300), [0, 3])
    curve = Covariate(ages, rng.uniform(0.5, 1.5, ages.size))
    process = SmoothBirthDeath(lambda age: 2 * curve(age), 0, age=2.0, max_steps=1)
    # Without deaths the density is a product of rates and of the chances of waiting.
    times = TREE.ages[:5]
    waited = [2 * time * curve.means([0, time])[0] for time in [2.0, *times]]
    expected = np.log(2 * curve(times[1:])).sum() - sum(waited)
    assert float(process.log_prob_and_doubt(TREE)[0]) == pytest.approx(expected, abs=1e-7)


def branching_law(level):
    """H(t) of `rising`, by Simpson's rule."""
    ages = np.linspace(0, 2, 2001)
    births = level * np.exp(ages + level * np.expm1(ages) - 0.3 * ages)
    odds = cumulative_simpson(births, x=ages, initial=0)
    return lambda t: np.interp(t, ages, odds / (1 + odds))


def test_simulated_trees_follow_the_law_and_not_a_planted_error():
    trees = rising(capacity=512).sample(KEY, (2000,))
    assert_well_formed(trees)
    ages = trees.ages[:, 1:][trees.kinds[:, 1:] == Kind.BRANCHING]
    right, wrong = branching_law(0.4), branching_law(0.45)
    assert stats.kstest(right(ages) / right(2), "uniform").pvalue > 0.001
    assert stats.kstest(wrong(ages) / wrong(2), "uniform").pvalue < 0.001
    tips = trees.num_tips
    assert abs(tips.mean() - 2 / (1 - right(2))) < 4 * tips.std() / np.sqrt(tips.size)
    complete = simulate_complete(rising(), (500,)).prune()
    assert stats.ks_2samp(tips, complete.num_tips).pvalue > 0.001


def test_an_unknown_origin_is_the_oldest_of_the_branching_ages():
    process = rising(start="unknown", condition="tips", extant_tips=5)
    trees, law = process.sample(KEY, (2000,)), branching_law(0.4)
    assert_well_formed(trees)
    for ages, rank in ((trees.origin, 5), (trees.root_age, 4)):
        assert stats.kstest(law(ages) / law(2), stats.beta(rank, 6 - rank).cdf).pvalue > 0.001
