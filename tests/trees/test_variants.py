import numpy as np
import pytest
from scipy import stats

from jaxbd.errors import InputError
from jaxbd.formats.read import read_tree
from jaxbd.trees.tree import Kind
from jaxbd.trees.variants import keep_samples, redraw_ages

# X and Y are sampled ancestors of the fossil F, at ages 8, 6 and 3.
TREE = read_tree("(((A:4,B:4):5,G:2):1,((F:3)Y:2)X:2);", extant=True, ancestors=True)


def bounds(**ranges):
    youngest, oldest = TREE.ages.copy(), TREE.ages.copy()
    for name, (young, old) in ranges.items():
        youngest[TREE.names.index(name)], oldest[TREE.names.index(name)] = young, old
    return youngest, oldest


def draws(name, **ranges):
    rng = np.random.default_rng(0)
    return [
        redraw_ages(rng, TREE, *bounds(**ranges)).ages[TREE.names.index(name)] for _ in range(1500)
    ]


def test_keeping_extant_tips_moves_the_root_to_their_crown():
    kept = keep_samples(TREE, Kind.EXTANT)
    assert (kept.ages.tolist(), kept.origin, kept.num_extant) == ([4, 0, 0], 4, 2)


def test_keeping_fossils_keeps_ancestors():
    kept = keep_samples(TREE, Kind.SERIAL, Kind.ANCESTOR)
    assert sorted(kept.ages) == [3, 6, 7, 8, 10]
    assert (kept.num_serial, kept.num_ancestors) == (2, 2)


def test_too_few_samples_are_refused():
    with pytest.raises(InputError, match="Only 0"):
        keep_samples(read_tree("(A:1,B:1);"), Kind.SERIAL)


def test_a_range_is_cut_at_the_parent():
    assert stats.kstest(draws("G", G=(5, 20)), stats.uniform(5, 4).cdf).pvalue > 1e-3


def test_a_chain_of_ancestors_has_the_law_of_order_statistics():
    middle = draws("Y", X=(0, 10), Y=(0, 10), F=(0, 10))
    assert stats.kstest(middle, stats.beta(2, 2, scale=10).cdf).pvalue > 1e-3


def test_an_impossible_range_names_the_fossil():
    with pytest.raises(InputError, match="range of X"):
        redraw_ages(np.random.default_rng(0), TREE, *bounds(X=(1, 2)))
