import jax
import numpy as np
import pytest

import jaxbd
from jaxbd.trees.clades import small_clades

TREE = jaxbd.read_tree("(((a_1:1,b:1):2,c:3):1,(d:2,e:2):2);")
STATES = {"a_1": 0, "b": 1, "c": 1, "d": 1, "e": 1}


def states_of(tree, name):
    return tree.states[tree.names.index(name)].tolist()


def test_labels_unknown_and_ambiguous_states():
    given = {"a 1": "egg", "b": None, "c": {"egg", "live"}, "d": np.nan, "e": "both", "other": "x"}
    tree = TREE.with_states(given)
    assert tree.state_names == ("both", "egg", "live")
    assert [states_of(tree, name) for name in ("a_1", "b", "c")] == [
        [0, 1, 0],
        [0, 0, 0],
        [0, 1, 1],
    ]
    ordered = TREE.with_states(given, order=["live", "egg", "both", "unseen"])
    assert states_of(ordered, "e") == [0, 0, 1, 0]


def test_states_survive_stacking_and_cost_other_trees_nothing():
    tree = TREE.with_states(STATES)
    small = jaxbd.read_tree("(a:1,b:1);").with_states({"a": 0, "b": 0.0})
    first, second = jaxbd.Tree.stack([tree, small]).unstack()
    np.testing.assert_array_equal(first.states, tree.states)
    assert second.states.tolist() == [[0, 0], [1, 0], [1, 0]]
    assert len(jax.tree.leaves(TREE)) == len(jax.tree.leaves(tree)) - 1 == 6
    with pytest.raises(jaxbd.InputError, match="differ in their states"):
        jaxbd.Tree.stack([tree, TREE])


@pytest.mark.parametrize(
    ("states", "order", "message"),
    [
        ({"a_1": 0}, None, "4 of the tree's samples have no state"),
        (STATES | {"b": -1}, None, "numbered from 0"),
        (STATES | {"b": 0.5}, None, "whole numbers"),
        (STATES | {"b": "0"}, None, "one label"),
        (STATES | {"b": set()}, None, "empty set"),
        (STATES, [0, 2], "not in order"),
        ([0, 1, 1, 1, 1], None, "dictionary"),
    ],
)
def test_refusals(states, order, message):
    with pytest.raises(jaxbd.InputError, match=message):
        TREE.with_states(states, order=order)


def test_statistics_by_hand():
    tree = TREE.with_states(STATES)
    found = jax.jit(jaxbd.trait_statistics)(tree)
    mixed = np.array([1.02, 3.02, 4.02])
    expected = {
        "branch_length": 14 / 8,
        "height": 4,
        "colless": jaxbd.tree_statistics(tree)["colless_normalized"],
        "balance_0": 3 / 6,
        "balance_1": 1 / 6,
        "proportion_0": 1 / 5,
        "transition_0": np.sum(np.log([2, 3, 5]) / mixed) / 5,
        "transition_1": np.sum(np.log([2, 3 / 2, 5 / 4]) / mixed) / 5,
        "nltt": np.repeat([2, 3, 4, 5], 25) / 5,
    }
    jax.tree.map(np.testing.assert_allclose, found, expected)
    reducible = jax.jit(lambda tree: jaxbd.trait_statistics(tree, reducible=True))
    assert reducible(tree)["branch_length_above_0"] == pytest.approx(4 / 3)
    assert reducible(tree)["height_with_0"] == 4
    assert np.isnan(reducible(TREE.with_states(STATES | {"a_1": 1}))["height_with_0"])


def test_small_clades():
    tree = TREE.with_states(STATES)
    clades = small_clades(tree, 2, 2)
    assert sorted(zip(clades.root_age, clades.states[..., 0].sum(1), strict=True)) == [
        (1, 1),
        (2, 0),
    ]
    assert small_clades(tree, 3, 4).num_tips.tolist() == [3]
    assert small_clades(tree, 6, 9).shape == (0,)
