"""The multitype density against diversitree, a plain solver, and what it must reduce to."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxbd
from jaxbd import MultitypeBirthDeath
from jaxbd.processes.fallback import gradients_only_guide
from jaxbd.processes.multitype.schedule import by_levels
from tests.processes.plain_multitype import plain_log_density

CASES = json.loads(Path(__file__).with_name("multitype_reference.json").read_text())["cases"]
EXTANT = jaxbd.read_tree("(((a:1,b:1):2,(c:0.5,d:0.5):2.5):1,(e:3.5,f:3.5):0.5);").with_states(
    {"a": 0, "b": 1, "c": 1, "d": None, "e": 0, "f": 1}
)
FOSSILS = jaxbd.read_tree("((((a:1,b:0.4):1,s:0):1,(c:0.5,d:0.5):2.5):1,(e:3.5,f:1.2):0.5);")
FOSSILS = FOSSILS.with_states({"a": 0, "b": 1, "s": 0, "c": 1, "d": None, "e": 0, "f": 1})
Q = np.array([[0, 0.3], [0.1, 0]])


def reference_tree(case):
    return jaxbd.read_tree(case["newick"]).with_states(case["tip_states"])


def reference_process(case, tree, cast=np.asarray):
    birth = np.array(case["birth"])
    root = {"flat": "equal", "given": case["root_weights"], "fitzjohn": "fitzjohn"}[case["root"]]
    return MultitypeBirthDeath(
        cast(birth if case["model"] == "classe" else np.einsum("iii->i", birth)),
        cast(case["death"]),
        cast(case["transition"]),
        age=tree.root_age,
        rho=case["rho"],
        root=root,
        condition=case["condition"],
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values(case):
    tree = reference_tree(case)
    value = reference_process(case, tree).log_prob(tree)
    assert value == pytest.approx(case["oriented_log_density"], abs=1e-7)


def test_single_precision():
    tree = reference_tree(CASES[3])
    value = reference_process(CASES[3], tree, np.float32).log_prob(tree)
    assert value.dtype == np.float32
    assert value == pytest.approx(CASES[3]["oriented_log_density"], abs=1e-3)


def random_rates(seed):
    random = np.random.default_rng(seed)
    return {
        "birth": random.uniform(0, 0.4, (2, 2, 2, 3)),
        "death": random.uniform(0, 1, (2, 3)),
        "transition": random.uniform(0, 1, (2, 2, 3)) * (1 - np.eye(2))[..., None],
        "sampling": random.uniform(0.1, 0.5, (2, 3)),
        "removal": random.uniform(0, 0.9, (2, 3)),
        "breaks": np.array([0.7, 2.8]),
        "rho": random.uniform(0.1, 1, 2),
        "root": random.dirichlet([1, 1]),
    }


@pytest.mark.parametrize(
    "options",
    [
        {"age": 4.0, "start": "crown", "condition": "survival"},
        {"age": 5.5, "start": "stem", "condition": "none"},
    ],
)
def test_epochs_fossils_and_unlike_children(options):
    for seed in range(3):
        rates = random_rates(seed)
        value = MultitypeBirthDeath(**rates, **options).log_prob(FOSSILS)
        assert value == pytest.approx(plain_log_density(FOSSILS, **rates, **options), abs=1e-7)


def test_gradients_of_every_argument():
    point, options = random_rates(5) | {"age": 5.5}, {"start": "stem", "condition": "sampled"}

    def density(point):
        return MultitypeBirthDeath(**point, **options).log_prob(FOSSILS)

    with gradients_only_guide():
        slopes = jax.jit(jax.grad(density))(point)
    for name, value in point.items():
        step = 1e-5 * value * np.random.default_rng(0).normal(size=np.shape(value))
        up, down = (
            plain_log_density(FOSSILS, **point | {name: value + s}, **options)
            for s in (step, -step)
        )
        assert np.sum(slopes[name] * step) == pytest.approx((up - down) / 2, rel=1e-4), name


def markov_likelihood(tree, transition, root):
    generator = transition - np.diag(transition.sum(1))
    partials = 1.0 * (tree.states | ~tree.states.any(1, keepdims=True))
    for node in range(len(partials) - 1, 0, -1):
        parent = tree.parents[node]
        partials[parent] *= expm(generator * (tree.ages[parent] - tree.ages[node])) @ partials[node]
    return root @ partials[0]


rate = st.floats(0, 3).map(lambda value: round(value, 3))


@given(
    birth=st.lists(rate.map(lambda value: value + 0.01), min_size=2, max_size=2),
    death=rate,
    changes=st.tuples(rate.map(lambda value: value + 0.001), rate),
    rho=st.sampled_from([1, 0.3, 1e-8]),
    tree=st.sampled_from([EXTANT, FOSSILS]),
)
def test_equal_rates_give_the_episodic_density_times_the_markov_one(
    birth, death, changes, rho, tree
):
    transition = np.array([[0, changes[0]], [changes[1], 0]])
    options = {"age": 4.0, "breaks": [1.7], "rho": rho, "labelled": True}
    if tree is FOSSILS:
        options |= {"sampling": 0.2, "removal": 0.3}
    joint = MultitypeBirthDeath([birth], death, transition, root=[0.2, 0.8], **options)
    expected = jaxbd.EpisodicBirthDeath(birth, death, **options).log_prob(tree)
    expected += np.log(markov_likelihood(tree, transition, np.array([0.2, 0.8])))
    assert joint.log_prob(tree) == pytest.approx(float(expected), abs=1e-6)


def bisse(rates, **options):
    return MultitypeBirthDeath.bisse(rates[:2], rates[2:4], rates[4:], age=4.0, **options)


def test_ancestral_states_are_the_shares_of_the_likelihood():
    process = bisse([0.9, 0.3, 0.4, 0.1, 0.3, 0.1], root=[0.3, 0.7])
    chances, whole = process.ancestral_states(EXTANT), process.log_prob(EXTANT)
    np.testing.assert_allclose(chances.sum(1), 1)
    for node in np.flatnonzero(~EXTANT.states.any(1)):
        states = EXTANT.states.copy()
        states[node, 0] = True
        share = np.exp(process.log_prob(replace(EXTANT, states=states)) - whole)
        assert chances[node, 0] == pytest.approx(share)


def test_hidden_classes_with_the_same_rates_change_nothing():
    plain = MultitypeBirthDeath([0.9, 0.3], 0.2, Q, age=4.0, rho=[0.5, 0.8], root=1)
    hidden = MultitypeBirthDeath.hidden(
        [[0.9, 0.3]] * 4, 0.2, Q, 0.4, age=4.0, rho=[0.5, 0.8], root=1
    )
    assert hidden.log_prob(EXTANT) == pytest.approx(plain.log_prob(EXTANT))


def test_a_batch_scores_like_single_trees():
    other = jaxbd.read_tree("(a:2,(b:0,c:0):2);", ancestors=False).with_states(
        {"a": 0, "b": 1, "c": 1}
    )
    forest = jaxbd.Tree.stack([EXTANT, other])
    process = MultitypeBirthDeath([0.9, 0.3], 0.2, Q, age=forest.root_age)
    batch = process.log_prob(forest)
    single = MultitypeBirthDeath([0.9, 0.3], 0.2, Q, age=4.0).log_prob(EXTANT)
    assert batch[0] == pytest.approx(single)
    # No time passes between b and c, so they cannot differ.
    unlike = jaxbd.Tree.stack([EXTANT, other.with_states({"a": 0, "b": 0, "c": 1})])
    assert process.log_prob(unlike)[1] == -np.inf


def test_a_ladder_takes_one_slot_a_node():
    tips = 5000
    ladder = jaxbd.Tree.from_branching_times(np.linspace(1, 10, tips - 1))
    ladder = replace(ladder, has_topology=True, states=np.zeros((2 * tips - 1, 2), bool))
    assert by_levels(ladder).node.size == tips
    value = MultitypeBirthDeath(0.7, 0.2, Q, age=10.0).log_prob(ladder)
    assert value == pytest.approx(
        float(jaxbd.EpisodicBirthDeath(0.7, 0.2, age=10.0).log_prob(ladder)), rel=1e-9
    )
