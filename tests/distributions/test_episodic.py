"""`EpisodicBirthDeath` as a NumPyro distribution: shapes, NumPyro's own tools, and bad input."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoDelta
from scipy import stats

from jaxbd import EpisodicBirthDeath, InputError, Tree, read_tree

TREES = [
    Tree.from_branching_times(ages) for ages in ([3, 2, 0.5], [5], [4, 3.5, 3, 2, 1, 0.2, 0.1])
]
TREE, BATCH = TREES[0], Tree.stack(TREES)
FOSSILS = read_tree("((a:1,b:2):1,(c:3,d:0.5):0);")


def yule(tree, birth):
    ages = tree.ages[tree.ages > 0]
    return (len(ages) - 1) * np.log(birth) - birth * (ages.sum() + ages[0])


def test_scalars_broadcast_and_epochs_are_equal_by_default():
    short = EpisodicBirthDeath([0.2, 0.6, 0.4], 0.1, age=3)
    full = EpisodicBirthDeath([0.2, 0.6, 0.4], [0.1] * 3, age=3, breaks=[1, 2])
    assert short.batch_shape == short.event_shape == ()
    assert short.log_prob(TREE) == full.log_prob(TREE)


def test_batches_of_unequal_trees_and_of_rates():
    births = np.array([0.3, 0.7])
    process = EpisodicBirthDeath(births[:, None, None], 0, age=BATCH.root_age)
    expected = [[yule(tree, birth) for tree in TREES] for birth in births]
    assert process.batch_shape == (2, 3)
    np.testing.assert_allclose(process.log_prob(BATCH), expected)
    traced = jax.vmap(lambda tree: EpisodicBirthDeath(0.3, 0, age=tree.root_age).log_prob(tree))
    np.testing.assert_allclose(traced(BATCH), expected[0])


def test_float32_rates_give_a_float32_value():
    rates = np.array([0.2, 0.6], np.float32)
    single = EpisodicBirthDeath(rates, 0.1, age=3, rho=0.8).log_prob(TREE)
    double = EpisodicBirthDeath(rates.astype(float), 0.1, age=3, rho=0.8).log_prob(TREE)
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert float(single) == pytest.approx(float(double), rel=1e-6)


def test_the_time_unit_only_rescales():
    value = EpisodicBirthDeath([0.2, 0.6], 0.1, age=3).log_prob(TREE)
    for unit in (1e-7, 1e9):
        tree = Tree.from_branching_times(np.array([3, 2, 0.5]) * unit)
        process = EpisodicBirthDeath(np.array([0.2, 0.6]) / unit, 0.1 / unit, age=3 * unit)
        assert float(process.log_prob(tree)) == pytest.approx(float(value) - 2 * np.log(unit))


def test_a_tip_at_the_present_is_serial_when_nothing_is_sampled_there():
    def score(youngest):
        tree = read_tree("((a:1,b:2):1,c:1.5);", youngest_age=youngest)
        return float(
            EpisodicBirthDeath(1, 0.5, 0.3, age=4, rho=0, removal=1, start="stem").log_prob(tree)
        )

    assert score(0) == pytest.approx(score(1e-6), abs=1e-5)


def plated(trees):
    birth = numpyro.sample("birth", dist.Gamma(2.0, 3.0))
    with numpyro.plate("clade", 3):
        numpyro.sample("tree", EpisodicBirthDeath(birth, 0, age=trees.root_age), obs=trees)


@pytest.mark.slow
def test_numpyro_nuts_svi_and_log_likelihood_under_a_plate():
    lengths = sum(tree.ages.sum() + tree.root_age for tree in TREES)
    exact = stats.gamma(2 + 8, scale=1 / (3 + lengths))
    mcmc = MCMC(NUTS(plated), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), BATCH)
    births = mcmc.get_samples()["birth"]
    assert float(births.mean()) == pytest.approx(exact.mean(), abs=4 * exact.std() / np.sqrt(1000))

    terms = log_likelihood(plated, {"birth": births[:2]}, BATCH)["tree"]
    np.testing.assert_allclose(terms, [[yule(t, b) for t in TREES] for b in births[:2]])

    svi = SVI(plated, AutoDelta(plated), numpyro.optim.Adam(0.02), Trace_ELBO())
    mode = svi.run(jax.random.key(0), 1000, BATCH, progress_bar=False).params["birth_auto_loc"]
    assert float(mode) == pytest.approx(9 / (3 + lengths), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"birth": -1}, "birth must be a finite rate"),
        ({"death": np.nan}, "death must be a finite rate"),
        ({"birth": "fast"}, "birth must be a number"),
        ({"rho": 46}, "rho must be a probability"),
        ({"age": 0}, "age must be a positive"),
        ({"breaks": [2, 1]}, "increasing order"),
        ({"birth": [1, 2, 3], "breaks": [1]}, "birth has 3, breaks has 1"),
        ({"birth": [1, 2], "mass_extinction": [0.1, 0.2]}, "n - 1 breaks"),
        ({"birth": np.ones((2, 1)), "rho": np.ones(3)}, "do not broadcast"),
        ({"mass_extinction": 0.5}, "there is none"),
        ({"start": "root"}, "crown, stem"),
        ({"condition": "time"}, "none, sampled, survival"),
        ({"rho": 0}, "nothing is ever sampled"),
        ({"rho": 0, "sampling": 1, "condition": "survival"}, "needs extant tips"),
        ({"burst": [0.5], "condition": "tips"}, "no closed form"),
        ({"diversified_from": 9, "rho": 0.5}, "replaces rho"),
        ({"diversified_from": 3}, "4 tips, more than"),
        ({"extant_tips": 4}, "only with condition='tips'"),
        ({"extant_tips": 5, "condition": "tips"}, "the tree has 4"),
        ({"age": 2, "start": "stem"}, "younger than the root"),
        ({"age": 4}, "start='stem'"),
        ({"tree": FOSSILS}, "2 samples before the present, but sampling=0"),
        ({"tree": BATCH}, "Tree 1 of the batch"),
        ({"tree": BATCH, "rho": np.ones(2)}, "does not fit"),
        ({"tree": [3, 2, 0.5]}, "Expected a Tree"),
    ],
)
def test_concrete_bad_input_is_named(options, message):
    options = {"birth": 1, "death": 0.5, "age": 3, **options}
    tree = options.pop("tree", TREE)
    with pytest.raises(InputError, match=message):
        EpisodicBirthDeath(**options).log_prob(tree)


def test_traced_bad_input_is_minus_infinity():
    @jax.jit
    def score(birth, death, age, rho, killed):
        process = EpisodicBirthDeath(
            birth, death, age=age, breaks=[1], rho=rho, mass_extinction=killed
        )
        return process.log_prob(TREE)

    good = {"birth": 1.0, "death": 0.5, "age": 3.0, "rho": 0.5, "killed": 0.5}
    assert np.isfinite(score(**good))
    bad = {"birth": [0, -1, np.inf], "death": [np.nan], "age": [2, 4], "rho": [0, 2], "killed": [1]}
    for name, values in bad.items():
        for value in values:
            assert score(**{**good, name: float(value)}) == -np.inf, (name, value)
