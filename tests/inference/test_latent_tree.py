"""`make validate` compares the sampler of trees with exact posteriors, which takes minutes."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd
from jaxbd import InputError
from jaxbd.inference.latent.joint import Joint
from jaxbd.inference.latent.ratios import Bounds, Ratios
from jaxbd.trees.genealogy import from_tree
from tests.latent_trees import DNA


def test_ratios_give_the_tree_back_and_their_jacobian_is_that_of_autodiff():
    tree = jaxbd.read_tree("(((a:1,b:0.7):0.5,c:0):1,(d:2,e:2.5):0.1);", extant=False)
    genealogy, _ = from_tree(tree, 5)
    ages = np.asarray(genealogy.ages[:5])
    room, members = 0.1 * (ages > 0), np.isin(np.arange(5), np.argsort(ages)[[1, 2]])
    bounds = Bounds(
        ages - room, ages + 2 * room, members[None], np.array([0.5]), np.array([2.9]), False
    )
    process = jaxbd.EpisodicBirthDeath([0.3, 3, 1], 0.1, 0.1, breaks=[1.2, 2], age=3, start="stem")
    ratios = Ratios(genealogy, bounds)
    place = jax.jit(lambda x: ratios.place(x, process))
    at, free = jax.jit(lambda: ratios.coordinates(process))(), np.flatnonzero(ratios.free)
    placed, log_jacobian = place(at)
    np.testing.assert_allclose(placed.ages, genealogy.ages, atol=1e-12)
    slopes = jax.jit(jax.jacfwd(lambda x: place(x)[0].ages))(at)[np.ix_(free, free)]
    # A sample's prior is uniform on its range, so the range's width drops out.
    expected = np.linalg.slogdet(slopes)[1] - np.log(3 * room[room > 0]).sum()
    assert float(log_jacobian) == pytest.approx(expected, abs=1e-10)


def clocked(rate):
    def model():
        death, age = (numpyro.sample(name, dist.LogNormal()) for name in ("death", "age"))
        tree = numpyro.sample("tree", jaxbd.EpisodicBirthDeath(1.0, death, age=age))
        numpyro.sample("dna", jaxbd.SequenceEvolution(tree, rate(tree)), obs=DNA)

    return model


@pytest.mark.parametrize(
    ("rate", "scored"),
    [
        (lambda tree: numpyro.sample("rate", dist.LogNormal()), True),
        (lambda tree: 2 * jaxbd.lognormal_clock("rates", tree, 0.1, 0.3), True),
        (lambda tree: 1 / (1 + tree.ages), False),
        (lambda tree: np.linspace(1, 2, 9), False),
    ],
    ids=["strict", "lognormal", "by age", "by node"],
)
def test_only_rates_that_go_with_their_branches_are_scored_in_one_pass(rate, scored):
    joint = Joint(clocked(rate))
    assert joint.scored == ["dna"] * scored
    assert "death" in joint.process.others and "age" in joint.own.others


def test_a_tree_without_data_or_names_says_what_it_needs():
    def model():
        numpyro.sample("tree", jaxbd.EpisodicBirthDeath(1.0, 0.1, age=3.0))

    with pytest.raises(InputError, match=r"obs=.*jaxbd.Taxa"):
        jaxbd.sample(model)


def test_epochs_that_would_stretch_with_the_root_are_refused():
    def model():
        birth = jaxbd.gmrf("birth", 5, start=dist.LogNormal())
        process = jaxbd.EpisodicBirthDeath(birth, 0.1, age=numpyro.sample("age", dist.LogNormal()))
        numpyro.sample("tree", process, infer={"taxa": ["a", "b", "c"]})

    with pytest.raises(InputError, match="Give breaks="):
        jaxbd.sample(model)
