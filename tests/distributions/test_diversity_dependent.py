import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxbd import EpisodicBirthDeath, InputError, Tree
from jaxbd.distributions.diversity import DiversityDependentBirthDeath as Process
from tests import master_equation

CASES = json.loads(Path(__file__).with_name("diversity_reference.json").read_text())["cases"]
# Each size is compiled anew. The larger cases are in tests/validation.
SMALL_CASES = [case for case in CASES if len(case["branching_ages"]) + case["missing"] < 26]
AGES = [6.0, 5.5, 5.1, 4.2, 4.2, 3.0, 1.1, 0.2]
TREE = Tree.from_branching_times(AGES)


def check_against_ddd(case):
    tree = Tree.from_branching_times(case["branching_ages"], origin=case["origin"])
    process = Process(
        case["lambda0"],
        case["mu"],
        case["K"],
        age=tree.origin,
        dependence="power" if case["ddmodel"] == 2 else "linear",
        acts_on="death" if case["ddmodel"] == 3 else "birth",
        **{name: case[name] for name in ("missing", "start", "condition")},
    )
    assert process.log_prob(tree) == pytest.approx(case["oriented_log_density"], abs=1e-7)


@pytest.mark.parametrize("case", SMALL_CASES, ids=lambda case: case["name"])
def test_it_matches_ddd(case):
    check_against_ddd(case)


@given(st.floats(0.05, 4), st.floats(0, 0.95), st.floats(9, 60), st.sampled_from([0, 3, 12]))
def test_it_matches_dense_matrices(birth, turnover, capacity, missing):
    rates = birth, birth * turnover, capacity + missing
    exact = master_equation.log_joint(master_equation.linear(*rates), AGES, missing=missing)
    found = Process(*rates, age=6, missing=missing, condition="none").log_prob(TREE)
    assert found == pytest.approx(exact, abs=2e-7)


@pytest.mark.parametrize("rates", [(1, 0.02, 70), (1, 0.3, 90), (1.5, 0.9, 300), (2, 0.1, 500)])
def test_survival_is_right_far_beyond_the_truncation(rates):
    survival = Process(*rates, age=6, condition="none").log_prob(TREE)
    survival -= Process(*rates, age=6).log_prob(TREE)
    exact = master_equation.log_crown_survival(master_equation.linear(*rates), 6, 900)
    assert survival == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("rates", [(0.4, 0.1), (1.6, 0.3), (2.0, 1.9), (0.5, 0.5), (0.3, 0)])
@pytest.mark.parametrize("options", [{}, {"rho": 0.7}, {"rho": 0.7, "start": "stem", "age": 7}])
def test_a_growing_capacity_gives_constant_rates(rates, options):
    options = {"age": 6} | options
    constant = EpisodicBirthDeath(*map(float, rates), **options).log_prob(TREE)
    gaps = [abs(Process(*rates, k, **options).log_prob(TREE) - constant) for k in (1e5, np.inf)]
    assert gaps[0] < 0.01 and gaps[1] < 2e-7


def test_a_large_tree_spans_more_than_a_float_and_is_still_right():
    process = EpisodicBirthDeath(1.0, 0.4, age=9.0, condition="tips", extant_tips=600)
    tree = process.sample(jax.random.key(0))
    constant = EpisodicBirthDeath(1.0, 0.4, age=9.0, condition="none", labelled=True)
    found = Process(1, 0.4, np.inf, age=9, condition="none", labelled=True).log_prob(tree)
    assert found == pytest.approx(float(constant.log_prob(tree)), abs=1e-6)


def test_gradients_and_functions():
    def through_a_function(p):
        birth = lambda n: p[0] * jnp.exp(-n / p[2])  # noqa: E731
        return Process(birth, p[1], age=p[3], rho=p[4], start="stem", condition="none").log_prob(
            TREE
        )

    def exact(p):
        rates = lambda n: (p[0] * np.exp(-n / p[2]), p[1] + 0 * n)  # noqa: E731
        return master_equation.log_joint(rates, [p[3], *AGES], lineages=1, rho=p[4], size=80)

    point = np.array([0.9, 0.2, 7.0, 6.5, 0.8])
    value, grad = jax.value_and_grad(through_a_function)(point)
    assert value == pytest.approx(exact(point), abs=1e-7)
    steps = 1e-5 * np.eye(5)
    assert grad == pytest.approx(
        [(exact(point + s) - exact(point - s)) / 2e-5 for s in steps], 1e-5
    )


def test_traced_batches_in_single_precision_and_what_is_impossible():
    def one(p, tree):
        return Process(*p, age=6).log_prob(tree)

    good, bad = [1, 0.2, 12], [[1, 0.2, 5], [1, 2, 12], [-1, 0, 12], [np.nan, 0, 9], [1e9, 1, 9]]
    values = jax.jit(jax.vmap(one, (0, None)))(np.array([good, *bad], np.float32), TREE)
    assert values.dtype == np.float32 and np.all(values[1:] == -np.inf)
    assert values[0] == pytest.approx(float(one(good, TREE)), abs=1e-4)


def test_too_small_a_truncation_is_never_silent():
    fast = {"birth": 8.0, "death": 8.0, "capacity": np.inf, "age": 6, "condition": "none"}
    value, doubt = Process(**fast).log_prob_and_doubt(TREE)
    assert value == -np.inf and doubt > 1 and "truncation" in Process(**fast).audit(TREE)
    with pytest.raises(InputError, match="truncation of 128"):
        Process(**fast, truncation=128).log_prob(TREE)
    exact = EpisodicBirthDeath(8.0, 8.0, age=6, condition="none").log_prob(TREE)
    assert Process(**fast).log_prob(TREE) == pytest.approx(float(exact), abs=1e-6)


@pytest.mark.parametrize("options", [{"rho": 0.6}, {"start": "stem", "condition": "none"}])
def test_the_simulator_draws_from_the_density(options):
    """The score has mean zero, and small trees come as often as the density says."""
    truth, count = np.array([1.2, 0.4, 6.0]), 2000
    process = Process(*truth, age=3, **options)
    trees = process.sample(jax.random.key(0), (count,))
    trees = Tree.stack(trees.unstack())
    each = [Process(*(truth + s), age=3, **options).log_prob(trees) for s in np.eye(3) * 1e-5]
    scores = np.array(each) - process.log_prob(trees)
    assert np.all(np.abs(scores.mean(1)) < 4 * scores.std(1) / count**0.5)
    smallest = next(tree for tree in trees.unstack() if tree.num_tips == trees.num_tips.min())
    seen = int(np.sum(trees.num_tips == smallest.num_tips))
    chance = np.exp(process.log_prob(Tree.stack([smallest] * count))[0])
    assert stats.binomtest(seen, count, chance).pvalue > 1e-3


def test_simulated_trees_are_well_formed_and_independent_of_their_room():
    trees = Process(1.2, 0.3, 200, age=7, missing=3, max_nodes=64).sample(jax.random.key(1), (50,))
    roomy = Process(1.2, 0.3, 200, age=7, missing=3, max_nodes=1024).sample(
        jax.random.key(1), (50,)
    )
    assert trees.num_tips.max() > 128 and np.array_equal(trees.ages, roomy.ages)
    for tree in trees.unstack():
        children = np.bincount(tree.parents[1:], minlength=len(tree.ages))
        assert np.array_equal(children, 2 * (tree.kinds == 1)) and tree.root_age == 7
        assert np.all(tree.ages[tree.parents[1:]] > tree.ages[1:])


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((1, 2, 10), {}, "death is above birth"),
        ((1, 0.1), {}, "Give a capacity"),
        ((1, 0.1, -3), {}, "capacity must be positive"),
        ((1, 0, 10), {"dependence": "power"}, "positive death"),
        ((1, 0.1, 10), {"rho": 0.5, "missing": 2}, "Give one"),
        ((1, 0.1, 10), {"missing": 1.5}, "whole number"),
        ((1, 0.1, 10), {"condition": "tips"}, "not known"),
        ((jnp.sqrt, 0.1, 10), {}, "Leave them out"),
        ((1e6, 1e5, 10), {"condition": "none"}, "unit of time"),
    ],
)
def test_bad_arguments_are_named(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        Process(*arguments, age=6, **options).log_prob(TREE)
