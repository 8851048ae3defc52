from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer import Predictive
from scipy import stats

from jaxbd import EpisodicBirthDeath, InputError, simulate_complete, with_capacity
from jaxbd.distributions.simulation import Simulator
from tests.simulated import EVENTS, EVERYTHING, GRID, RATES, agreement, assert_well_formed

KEY = jax.random.key(0)
MANY = (4096,)
# One capacity and one batch size wherever possible, because compiling is most of the cost.
SMALL = {"capacity": 256}
CASES = {
    "sampled": EVERYTHING,
    "sampled_and_extant": EVERYTHING | {"condition": "sampled_and_extant"},
    "none": {"birth": 1, "death": 0.7, "rho": 0.5, "age": 2, "condition": "none"},
    "tips": RATES | GRID | EVENTS["mass extinction"] | {"condition": "tips", "extant_tips": 4},
}


@cache
def direct(case):
    return EpisodicBirthDeath(**CASES[case], **SMALL).sample(KEY, MANY)


def forward(arguments, shape=MANY):
    return simulate_complete(EpisodicBirthDeath(**arguments), shape).prune()


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_forward_simulation(case):
    assert_well_formed(direct(case))
    assert agreement(direct(case), forward(CASES[case])) > 0.001


@pytest.mark.parametrize("wrong", [{"condition": "survival"}, {"mass_removal": 0.8}, {"rho": 0.5}])
def test_that_comparison_catches_a_planted_error(wrong):
    assert agreement(direct("sampled"), forward(EVERYTHING | wrong)) < 0.001


def test_likelihood_ratios_have_mean_one_with_empty_draws_among_them():
    trees = direct("none")
    own, other = (
        EpisodicBirthDeath(**CASES["none"] | {"death": death}).log_prob(trees)
        for death in (0.7, 0.9)
    )
    ratios = np.exp(other - own)
    assert 0 < np.mean(trees.num_tips == 0) < 1
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size)


def chances(count):
    return st.lists(st.sampled_from([0, 0.3, 1]), min_size=count, max_size=count)


@settings(max_examples=8)
@given(chances(4), chances(3), chances(3), chances(3), chances(3), st.sampled_from(list(CASES)[:2]))
def test_certain_and_impossible_events_give_valid_trees(death, burst, taken, removal, killed, case):
    # The oldest break keeps every event, so that the draw is not compiled again.
    events = {"burst": burst, "mass_sampling": taken, "mass_extinction": np.multiply(killed, 0.9)}
    arguments = CASES[case] | {name: [*chance[:2], 0.3] for name, chance in events.items()}
    arguments |= {"death": death, "mass_removal": np.multiply(removal, 0.9), "birth": [0, 0.3] * 2}
    trees = EpisodicBirthDeath(**arguments, **SMALL).sample(KEY, MANY)
    assert_well_formed(jax.tree.map(lambda a: a[:100], trees))
    assert agreement(trees, forward(arguments, (500,))) > 1e-4


@pytest.mark.parametrize(
    ("birth", "death", "rho", "age"),
    [(1, 0.5, 1e-6, 30), (1000, 1000, 1, 0.004), (500, 499.9, 1e-4, 30), (1, 9, 1, 200)],
)
def test_tip_counts_are_geometric_however_few_lineages_are_sampled(birth, death, rho, age):
    process = EpisodicBirthDeath(birth, death, rho=rho, age=age, start="stem", **SMALL)
    growth = birth - death
    mean = 1 + rho * birth * (np.expm1(growth * age) / growth if growth else age)
    tips = process.sample(KEY, MANY).num_tips
    assert abs(tips.mean() - mean) < 4 * np.sqrt(mean * (mean - 1) / tips.size)


def test_a_dying_epidemic_far_in_the_past_is_right_even_in_float32():
    arguments = {"death": 2, "sampling": 0.5, "rho": 0, "age": 900, "start": "stem"}
    trees = EpisodicBirthDeath(np.float32(1.5), **arguments, **SMALL).sample(KEY, MANY)
    assert trees.ages.dtype == np.float32
    assert_well_formed(trees)
    assert agreement(trees, forward(arguments | {"birth": 1.5})) > 0.001


def test_diversified_tips_keep_the_oldest_branchings():
    arguments = CASES["tips"] | {"rho": 1}
    kept = EpisodicBirthDeath(**arguments, diversified_from=7).sample(KEY, MANY)
    whole = forward(arguments | {"extant_tips": 7}, (1000,))
    for rank in (2, 3):
        ages = (np.sort(trees.ages)[:, -rank] for trees in (kept, whole))
        assert stats.ks_2samp(*ages).pvalue > 0.001


def model():
    birth = numpyro.sample("birth", dist.Uniform(1, 2))
    with numpyro.plate("clades", 2):
        numpyro.sample("tree", EpisodicBirthDeath(birth, 0.5, age=2.0))


def test_predictive_flags_overflow_and_a_larger_capacity_changes_no_other_tree():
    small, large = (
        Predictive(with_capacity(model, nodes), num_samples=50, parallel=parallel)(KEY)["tree"]
        for nodes, parallel in [(31, False), (20_000, True)]
    )
    assert small.shape == (50, 2) and small.ages.shape[-1] == 31
    assert_well_formed(large)
    assert np.array_equal(small.overflow, 2 * large.num_tips - 1 > 31)
    whole = ~small.overflow
    assert 10 < whole.sum() < 90
    assert np.array_equal(small.parents[whole], large.parents[whole][:, :31])
    np.testing.assert_allclose(small.ages[whole], large.ages[whole][:, :31], rtol=1e-12)


def test_concrete_draws_are_enlarged_from_the_same_key():
    cramped = EpisodicBirthDeath(**CASES["none"], capacity=8).sample(KEY, MANY)
    assert cramped.ages.shape[-1] > 8
    assert_well_formed(cramped)
    assert np.array_equal(cramped.num_tips, direct("none").num_tips)
    np.testing.assert_allclose(cramped.ages.sum(-1), direct("none").ages.sum(-1), rtol=1e-12)


def test_trees_past_a_limit_are_left_to_the_caller():
    simulator = Simulator.of(EpisodicBirthDeath(**CASES["none"]))
    groups = simulator.groups(KEY, np.arange(MANY[0]), capacity=8, limit=8)
    drawn = np.concatenate([index for index, _ in groups])
    assert np.array_equal(drawn, np.flatnonzero(direct("none").num_tips <= 4))


def test_a_batch_of_processes_keeps_its_order():
    ages = np.array([1.0, 2.0, 3.0])
    trees = EpisodicBirthDeath(1, 0.5, age=ages, condition="tips", extant_tips=5).sample(KEY, (2,))
    assert np.array_equal(trees.root_age, [ages, ages])
    assert np.all(trees.num_extant == 5)


def test_invalid_traced_arguments_give_nan_and_no_overflow():
    trees = jax.vmap(lambda birth: EpisodicBirthDeath(birth, 0.5, age=1.0).sample(KEY))(
        jnp.array([1, -1, jnp.nan])
    )
    assert np.isnan(trees.root_age).tolist() == [False, True, True]
    assert not trees.overflow.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (CASES["none"] | {"age": 1000}, r"about 10\^130.* too many"),
        (EVERYTHING | {"mass_extinction": 1, "condition": "sampled_and_extant"}, "chance is zero"),
        (CASES["sampled_and_extant"] | {"death": 1e9}, "too high for this age"),
        (CASES["tips"] | {"birth": 0}, "chance is zero"),
        (CASES["tips"] | {"extant_tips": None}, "extant_tips"),
        (CASES["none"] | {"capacity": 0}, "capacity=0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        EpisodicBirthDeath(**arguments).sample(KEY)
