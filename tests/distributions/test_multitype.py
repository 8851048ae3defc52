"""The multitype distribution: its constructors, its simulator and its refusals."""

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxbd
from jaxbd import MultitypeBirthDeath
from jaxbd.processes.multitype.events import threefry

Q = np.array([[0, 0.5], [0.25, 0]])
TREE = jaxbd.read_tree("((a:1,b:1):2,c:3);")
KEY = jax.random.key(0)


def test_the_constructors_agree():
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 0], tensor[0, 1, 0], tensor[1, 1, 1] = 3, 0.4, 2
    d0 = Q - np.diag([3.4 + 1 + 0.5, 2 + 0.5 + 0.25])
    general = MultitypeBirthDeath(tensor, [1, 0.5], Q - np.diag(Q.sum(1)), age=1)
    for other in (
        MultitypeBirthDeath.classe([[3, 0.4, 0], [0, 0, 2]], [1, 0.5], Q, age=1),
        MultitypeBirthDeath.from_matrices(d0, tensor.reshape(2, 4), [1, 0.5], age=1),
    ):
        jax.tree.map(np.testing.assert_allclose, other._parameters(), general._parameters())
    bisse = MultitypeBirthDeath.bisse([3, 2], 1, [0.5, 0.25], age=1)
    np.testing.assert_array_equal(bisse.transition[..., 0], Q)
    musse = MultitypeBirthDeath.musse([3, 2, 1], 1, 0.5, age=1)
    np.testing.assert_array_equal(musse.transition[..., 0], 0.5 - 0.5 * np.eye(3))


@pytest.mark.parametrize(
    ("birth", "death", "transition", "growth"),
    [
        ([1.5, 0.51], [0.15, 0.15], [0.5, 0], 0.85),
        ([1.5, 0.51], [0.7, 0.15], [0.5, 0], 0.36),
        ([3, 2], [1, 0.5], [0.5, 0.25], 1.75),
        ([1, 0.5], [0, 0], [0.5, 0], 0.5),
        ([1, 1], [2, 2], [3, 1], -1),
    ],
)
def test_growth_rate(birth, death, transition, growth):
    process = MultitypeBirthDeath.bisse(birth, death, transition, tips=9)
    assert process.growth_rate() == pytest.approx(growth, abs=1e-10)


def test_extinction_probabilities():
    def chance(*rates):
        return np.asarray(MultitypeBirthDeath.bisse(*rates, tips=9).extinction_probability())

    np.testing.assert_allclose(chance([2, 1], [0.5, 3], 0), [0.25, 1])
    np.testing.assert_allclose(chance([1, 0], [1, 0], 0), [1, 0], atol=1e-7)
    q = chance([3, 2], [1, 0.5], [0.5, 0.25])
    assert q.max() < 0.5
    np.testing.assert_allclose([1, 0.5] + Q @ q + [3, 2] * q**2, [4.5, 2.75] * q)


def test_the_generator_is_that_of_jax():
    seed, counts = np.array([5, 2**31 + 7], np.uint32), np.array([3, 9], np.uint32)
    expected = jax.extend.random.threefry_2x32(seed, counts)
    np.testing.assert_array_equal(threefry(seed, *counts), expected)


def test_mean_numbers_by_state_follow_the_mean_matrix():
    process = MultitypeBirthDeath.bisse(
        [1.2, 0.4],
        [0.5, 0.1],
        [0.5, 0.25],
        age=2,
        rho=[0.9, 0.5],
        root=0,
        start="stem",
        condition="none",
    )
    trees = process.sample(KEY, (4000,))
    counts, expected = trees.states.sum(1), expm(2 * (Q + np.diag([0.2, 0.05])))[0] * [0.9, 0.5]
    assert np.all(np.abs(counts.mean(0) - expected) < 4 * stats.sem(counts))
    empty = trees.num_tips == 0
    chance = np.exp(process.log_prob(trees.unstack()[empty.argmax()]))
    assert abs(empty.mean() - chance) < 4 * stats.sem(empty)


def test_simulated_trees_follow_the_density():
    """Over a process's own trees, the log density has no mean slope in any parameter."""

    def process(change):
        birth = np.array([[[0.5, 0.2], [0, 0.1]], [[0, 0], [0.1, 0.4]]])[..., None] * [1, 1.5]
        return MultitypeBirthDeath(
            birth * change[0],
            np.array([0.5, 0.2]) * change[1],
            Q * change[2],
            sampling=np.array([0.2, 0.4]) * change[3],
            removal=0.4 * change[4],
            rho=[0.8 * change[5], 0.5],
            age=2.0,
            root=[0.7 * change[6], 0.3],
            condition="survival",
        )

    trees = process(np.ones(7)).sample(KEY, (3000,))
    assert trees.num_ancestors.sum() > 1000
    scores = np.array(
        [
            process(1 + step).log_prob(trees) - process(1 - step).log_prob(trees)
            for step in 1e-4 * np.eye(7)
        ]
    )
    assert np.all(np.abs(scores.mean(1)) < 4 * stats.sem(scores, 1))
    wrong = process(np.array([1.1, 1, 1, 1, 1, 1, 1])).log_prob(trees) - process(
        np.ones(7)
    ).log_prob(trees)
    assert wrong.mean() < -4 * stats.sem(wrong)


def test_stopping_at_a_number_of_tips_under_vmap():
    def draw(birth, key):
        return MultitypeBirthDeath(birth, 0, Q, tips=6, start="stem").sample(key, (1000,))

    trees = jax.vmap(draw)(jnp.array([1.0, 4.0, 0.0]), jax.random.split(KEY, 3))
    assert np.all(trees.num_extant[:2] == 6) and np.isnan(trees.ages[2]).all()
    assert np.all(trees.states[:2].sum((-1, -2)) == 6)
    # With k lineages a Yule process waits for 1 / (k birth), here until the seventh or a change.
    for birth, ages in zip((1, 4), np.asarray(trees.ages[:2]), strict=True):
        assert stats.kstest((ages[:, 0] - ages[:, 1]) * 2 * birth, "expon").pvalue > 1e-3
        assert stats.kstest((ages[:, 3] - ages[:, 4]) * 5 * birth, "expon").pvalue > 1e-3
    yule = jaxbd.tree_statistics(jax.tree.map(lambda a: np.asarray(a[0]), trees))["sackin"]
    assert abs(yule.mean() - 12 * sum(1 / np.arange(2, 7))) < 4 * stats.sem(yule)


def test_an_overflow_is_flagged_and_the_other_trees_do_not_change():
    def process(capacity):
        return MultitypeBirthDeath(1.0, 0.3, Q, age=3.0, capacity=capacity)

    small, whole = (
        jax.jit(lambda key: process(32).sample(key, (50,)))(KEY),
        process(32).sample(KEY, (50,)),
    )
    assert 0 < small.overflow.sum() < 50 and not whole.overflow.any()
    assert np.all(small.overflow[whole.num_tips > 16])
    np.testing.assert_allclose(small.ages[~small.overflow], whole.ages[~small.overflow, :32])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"birth": [1, 2, 3]}, "2 phases"),
        ({"death": -1}, "finite rate"),
        ({"transition": [0.1, 0.2]}, "square matrix"),
        ({"transition": -Q}, "zero or more"),
        ({"transition": Q - np.eye(2)}, "diagonal"),
        ({"birth": np.ones((2, 3)), "breaks": [1]}, "epochs do not agree"),
        ({"rho": [1, 1, 1]}, "each of the 2 states"),
        ({"rho": 0}, "nothing is ever sampled"),
        ({"root": 2}, "not a state"),
        ({"root": [0, 0]}, "above zero"),
        ({"states": [0, 2]}, "without gaps"),
        ({"tips": 5}, "either age"),
        ({"age": None, "tips": 5, "condition": "none"}, "Leave out"),
        ({"age": None, "tips": 3}, "no density"),
        ({"age": 2.0}, "younger than the root"),
    ],
)
def test_refusals(options, message):
    arguments = {"birth": 1, "death": 0.5, "transition": Q, "age": 3.0} | options
    with pytest.raises(jaxbd.InputError, match=message):
        MultitypeBirthDeath(**arguments).log_prob(TREE.with_states({"a": 0, "b": 1, "c": 0}))


def test_what_cannot_be_scored_or_drawn():
    process = MultitypeBirthDeath(1, 0.5, Q, age=3.0, root="fitzjohn")
    for tree, message in (
        (TREE, "with_states"),
        (TREE.with_states({"a": 0, "b": 1, "c": 2}), "3 states"),
    ):
        with pytest.raises(jaxbd.InputError, match=message):
            process.log_prob(tree)
    with pytest.raises(jaxbd.InputError, match="fitzjohn"):
        process.sample(KEY)
    with pytest.raises(jaxbd.InputError, match="die out"):
        MultitypeBirthDeath(1, 2, Q, tips=50).sample(KEY)
