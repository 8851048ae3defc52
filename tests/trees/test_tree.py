import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbd import InputError, Tree, read_tree
from jaxbd.trees.tree import Kind

FOSSILS = "(((A:1,F:0):1,B:2):1,C:0.5):2;"


def total_length(tree):
    lengths = tree.ages[tree.parents] - tree.ages
    return jnp.where(tree.parents >= 0, lengths, 0).sum()


def test_branching_times_make_a_binary_tree_in_any_order():
    tree = Tree.from_branching_times([1, 4, 2], origin=5)
    assert (tree.num_tips, tree.num_extant, tree.root_age, tree.origin) == (4, 4, 4, 5)
    assert tree.ages[tree.kinds == Kind.BRANCHING].tolist() == [4, 2, 1]
    assert np.bincount(tree.parents[1:]).tolist() == [2, 2, 2]
    assert np.all(tree.parents < np.arange(7))
    assert total_length(tree) == 2 * 4 + 2 + 1
    assert not tree.has_topology


@pytest.mark.parametrize("times", [[], [[1, 2]], [2, 0], [2, -1], [np.nan], [np.inf], ["a"], 3])
def test_bad_branching_times_are_refused(times):
    with pytest.raises(InputError, match=r"ranching time"):
        Tree.from_branching_times(times)


def test_an_origin_younger_than_the_root_is_refused():
    with pytest.raises(InputError, match="younger than the root"):
        Tree.from_branching_times([2, 1], origin=1.5)


def test_a_tree_passes_through_jit():
    tree = read_tree(FOSSILS)
    again, counts = jax.jit(lambda t: (t, (t.num_extant, t.num_serial, t.num_ancestors)))(tree)
    assert counts == (2, 1, 1)
    assert (again.names, again.notes, again.origin) == (tree.names, tree.notes, 5)
    np.testing.assert_array_equal(again.ages, tree.ages)


def test_counts_of_a_tree_closed_over_by_jit_stay_concrete():
    tree = read_tree(FOSSILS)
    assert jax.jit(lambda: jnp.zeros(int(tree.num_tips)))().shape == (3,)


def test_vmap_over_trees_of_unequal_size():
    batch = Tree.stack([read_tree(FOSSILS), Tree.from_branching_times([7.0])])
    assert batch.shape == (2,)
    assert jax.vmap(total_length)(batch).tolist() == [5.5, 14]
    assert batch.num_tips.tolist() == [3, 2]
    assert np.asarray(batch).tolist() == [3, 7]


def test_unstack_undoes_stack():
    trees = [read_tree(FOSSILS), read_tree("A:1;"), Tree.from_branching_times([3, 1, 2, 2])]
    for before, after in zip(trees, Tree.stack(trees).unstack(), strict=True):
        for name in ("ages", "parents", "kinds", "origin", "tolerance", "overflow"):
            np.testing.assert_array_equal(getattr(after, name), getattr(before, name))


def test_stack_takes_only_single_trees():
    batch = Tree.stack([read_tree(FOSSILS)])
    for trees in ([], [batch]):
        with pytest.raises(InputError, match="single trees"):
            Tree.stack(trees)
