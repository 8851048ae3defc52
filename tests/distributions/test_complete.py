import numpy as np
import pytest

from jaxbd import CompleteTree, EpisodicBirthDeath, InputError, Tree, simulate_complete
from jaxbd.processes.episodic import forward
from tests.simulated import EVERYTHING, assert_well_formed


def test_mean_diversity_grows_exponentially_and_jumps_at_events():
    events = {"breaks": [1], "mass_extinction": 0.5, "burst": 0.2}
    process = EpisodicBirthDeath([1, 2], 0.5, 0.4, removal=0.5, age=2, condition="none", **events)
    diversity = simulate_complete(process, (5000,)).diversity([2, 1, 0])
    expected = 2 * np.cumprod([1, np.exp(1.3), 0.5 * 1.2 * np.exp(0.3)])
    assert np.all(np.abs(diversity.mean(0) - expected) <= 4 * diversity.std(0) / np.sqrt(5000))


def test_complete_and_pruned_trees_are_well_formed_and_keep_every_sample():
    process = EpisodicBirthDeath(**EVERYTHING | {"rho": [0.2, 0.9]})
    complete = simulate_complete(process, (100,), seed=3)
    pruned = complete.prune()
    assert pruned.shape == (100, 2)
    assert_well_formed(complete.tree)
    assert_well_formed(pruned)
    assert np.array_equal(pruned.num_tips + pruned.num_ancestors, complete.sampled.sum(-1))
    assert np.array_equal(simulate_complete(process, (100,), seed=3).tree.ages, complete.tree.ages)


def test_pruning_keeps_left_before_right_and_ends_a_last_ancestor():
    # The left side reaches its one sample through two nodes; the right ends in a lost lineage.
    tree = Tree(
        ages=np.array([5.0, 4, 3, 2, 0, 1]),
        parents=np.array([-1, 0, 0, 1, 1, 2]),
        kinds=np.array([1, 1, 4, 3, 2, 3]),
        origin=5.0,
    )
    pruned = CompleteTree(tree, np.array([0, 0, 1, 0, 1, 0], bool)).prune()
    assert pruned.ages.tolist() == [5, 0, 3]
    assert pruned.kinds.tolist() == [1, 2, 3]
    assert CompleteTree(tree, np.array([0, 0, 1, 0, 0, 0], bool)).prune().num_tips == 0


def test_refusals(monkeypatch):
    monkeypatch.setattr(forward, "MAX_NODES", 100_000)
    with pytest.raises(InputError, match="grew past"):
        simulate_complete(EpisodicBirthDeath(5, 0, age=100))
    with pytest.raises(InputError, match="too unlikely"):
        simulate_complete(EpisodicBirthDeath(0.1, 5, age=100))
    with pytest.raises(InputError, match="diversified_from"):
        simulate_complete(EpisodicBirthDeath(1, 0, age=1, diversified_from=5, extant_tips=3))
