import numpy as np

from jaxbd.diagnostics.pooling import pool, split_pooled
from jaxbd.diagnostics.trajectories import trajectory
from jaxbd.inference.result import load, observed_trees, save
from jaxbd.report.verdict import verdict
from jaxbd.trees.tree import Tree
from tests.constructed import TREE, constructed, steps

SMALL = Tree.from_branching_times([100.0, 5.0])


def pooled():
    short = constructed(birth=steps(100, 1.0, draws=100))
    attrs = {"converged": 0, "max_rhat": 1.2}
    return pool([short, constructed(birth=steps(100, 3.0, draws=700), tree=SMALL, attrs=attrs)])


def test_trees_weigh_the_same_however_long_they_ran():
    assert np.mean(trajectory(pooled(), "birth").draws > 2) == 0.5


def test_the_pool_has_the_worst_diagnostics_and_says_what_it_is():
    *_, caveat, convergence = verdict(pooled())
    assert "not joint inference" in caveat
    assert (
        "did NOT converge: largest R-hat 1.2000, smallest effective sample size 100" in convergence
    )


def test_a_stored_pool_splits_into_its_trees_and_their_draws(tmp_path):
    save(pooled(), tmp_path / "result.nc")
    parts = split_pooled(load(tmp_path / "result.nc"))
    for part, tree, level in zip(parts, (TREE, SMALL), (1, 3), strict=True):
        np.testing.assert_array_equal(observed_trees(part)["tree"].ages, tree.ages)
        np.testing.assert_allclose(trajectory(part, "birth").draws, level, rtol=0.15)
