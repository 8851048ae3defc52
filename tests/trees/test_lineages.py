import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbd import EpisodicBirthDeath, InputError, Tree
from jaxbd.distributions.complete import simulate_complete
from jaxbd.trees.lineages import lineages_through_time


def test_counts_at_the_present_the_root_and_the_origin():
    crown, stem = (Tree.from_branching_times([3, 1], origin=origin) for origin in (None, 4))
    counts = lineages_through_time(Tree.stack([crown, stem]), [0, 1, 2, 3, 4, 5])
    assert counts.tolist() == [[3, 2, 2, 2, 0, 0], [3, 2, 2, 1, 1, 0]]
    assert lineages_through_time(crown, 0.5) == 3
    with pytest.raises(InputError, match="0 or more"):
        lineages_through_time(crown, [-1])


@given(st.integers(0, 1000))
def test_counts_are_the_branches_that_cross_each_age(seed):
    process = EpisodicBirthDeath(1, 0.5, 0.5, age=3, start="stem")
    tree = simulate_complete(process, seed=seed).prune()
    ages = np.random.default_rng(seed).uniform(0, 3.5, (20, 1))
    top = np.where(tree.parents < 0, tree.origin, tree.ages[tree.parents])
    crossing = ((tree.ages <= ages) & (ages < top)).sum(1, keepdims=True)
    assert np.array_equal(lineages_through_time(tree, ages), crossing)
