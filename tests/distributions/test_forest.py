from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.distributions.forest import Forest
from jaxbd.errors import InputError
from jaxbd.formats.read import read_tree
from jaxbd.trees.tree import Tree


def introduction(text, youngest_age, origin):
    tree = read_tree(text, extant=False, youngest_age=youngest_age)
    return replace(tree, origin=np.float64(origin))


# Two stems start together, one starts on a break, and one tree is a single tip.
FOREST = Tree.stack(
    [
        introduction("((A:1,B:2):1,C:0.5);", 0.0, 4.0),
        introduction("(A:1,B:0.3);", 1.2, 4.0),
        introduction("(A:0.2,B:0.4);", 0.3, 2.0),
        Tree(np.array([0.6]), np.array([-1], np.int32), np.array([3], np.int8), np.float64(1.4)),
    ]
)


@pytest.mark.parametrize("condition", ["sampled", "none"])
def test_it_is_the_sum_over_its_trees(condition):
    def process(birth):
        return EpisodicBirthDeath(
            birth,
            0.4,
            np.array([0.3, 0.5, 0.1]),
            age=FOREST.origin,
            breaks=[1.1, 2.0],
            rho=0,
            removal=0.7,
            start="stem",
            condition=condition,
        )

    joined = jax.jit(lambda birth: Forest(process(birth)).log_prob(FOREST))
    apart = jax.jit(lambda birth: process(birth).log_prob(FOREST).sum())
    for birth in np.random.default_rng(0).lognormal(size=(5, 3)):
        assert float(joined(birth)) == pytest.approx(float(apart(birth)), rel=1e-9)


@pytest.mark.parametrize("options", [{"start": "crown"}, {"start": "stem", "burst": 0.5}])
def test_what_joining_would_get_wrong_is_refused(options):
    with pytest.raises(InputError, match="A forest"):
        Forest(EpisodicBirthDeath(1, 1, 1, age=FOREST.origin, breaks=[1.0], **options))
