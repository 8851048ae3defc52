import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from jaxbd import InputError, Tree, read_tree
from jaxbd.trees.statistics import LABELS, tree_statistics

# Computed by ape 5.7 and castor 1.8.3.
CASES = json.loads(Path(__file__).with_name("shape_statistics.json").read_text())["cases"]

# A root at 10. Left: an ancestor at 8, then a branching at 4 with two extant tips. Right: a
# branching at 6 with serial tips at 5 and 1. The stem reaches to 12.
FOSSILS = Tree(
    ages=np.array([10.0, 8, 6, 4, 5, 1, 0, 0]),
    parents=np.array([-1, 0, 0, 1, 2, 2, 3, 3]),
    kinds=np.array([1, 4, 1, 1, 3, 3, 2, 2]),
    origin=12.0,
)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_ape_and_castor(case):
    values = tree_statistics(read_tree(case["newick"]))
    for name in ("gamma", "colless", "sackin", "tree_length"):
        assert values[name] == pytest.approx(case[name], abs=1e-8)


def test_every_statistic_of_a_fossil_tree_worked_on_paper():
    expected = {
        "colless_normalized": 0,
        "tree_length": 24,
        "tippiness": 14 / 24,
        "tippiness_extant": 8 / 24,
        "tippiness_serial": 6 / 24,
        "longest_branch": 5,
        "gamma": ((8 + 13) / 2 / 24 - 0.5) * np.sqrt(24),
        "interval_length_variance": np.var([4, 4, 3, 2, 9, 2], ddof=1),
        "age_of_most_lineages": 1,
        "mean_sample_age": 14 / 5,
        "max_sample_age": 8,
        "share_after_last_branching": 3 / 5,
        "net_diversification": np.log(2) / 10,
        "num_tips": 4,
        "num_ancestors": 1,
        "share_extant": 2 / 5,
        "fossil_band": 2 / 3,
    }
    values = tree_statistics(FOSSILS, band=(4.5, 9))
    assert list(expected) == list(LABELS)
    assert {name: values[name] for name in LABELS} == pytest.approx(expected)
    assert tree_statistics(FOSSILS)["fossil_band"] == pytest.approx(1 / 3)


def test_a_batch_gives_what_its_trees_give_alone():
    empty = Tree(np.zeros(1), np.array([-1]), np.zeros(1, np.int8), 1.0)
    single = Tree(np.zeros(1), np.array([-1]), np.array([2]), 1.0)
    trees = [empty, FOSSILS, single, *(read_tree(case["newick"]) for case in CASES), empty]
    batch = tree_statistics(Tree.stack(trees))
    for index, tree in enumerate(trees):
        for name, value in tree_statistics(tree).items():
            np.testing.assert_allclose(batch[name][index], value, atol=1e-10, err_msg=name)
    assert batch["num_tips"][:3].tolist() == [0, 4, 1]
    assert np.isnan(batch["gamma"][[0, 2]]).all()


def test_a_deep_ladder_is_fully_imbalanced():
    ladder = Tree.from_branching_times(np.arange(1, 20_000))
    assert np.isnan(tree_statistics(ladder)["colless"])
    values = tree_statistics(replace(ladder, has_topology=True))
    assert values["colless_normalized"] == pytest.approx(1)


def test_refuses_what_it_cannot_summarise():
    with pytest.raises(InputError, match="capacity"):
        tree_statistics(replace(FOSSILS, overflow=True))
    with pytest.raises(InputError, match="stack"):
        tree_statistics([FOSSILS])
    with pytest.raises(InputError, match="younger first"):
        tree_statistics(FOSSILS, band=(9, 4))
