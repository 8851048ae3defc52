"""The power and false-positive study of Magee (2021), sections 2.3.9 and A.3."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbd
from jaxbd.inference.sample import make_sampler, prepare
from jaxbd.inference.workers import Workers

TREES, EXPECTED = 100, 0.5
REAL_RHO, RHO, SIZES = 14 / 25, 14 / 20, range(51, 2500)
"""The last two are from the author's scripts, which redraw a tree of any other size."""
K_PG = 27
"""The break at 68.2 Ma."""
STARTS = {"birth": (2.419, 12.737), "death": (2.140, 11.114), "sampling": (2.324, 385.77)}
pytestmark = pytest.mark.filterwarnings("ignore::jaxbd.errors.ConvergenceWarning")


def model(tree, *, events=True, rho=RHO):
    rates = [
        jaxbd.hsmrf(name, 100, start=dist.Gamma(*g), zeta=0.0021) for name, g in STARTS.items()
    ]
    killed = jaxbd.mass_extinctions("mass_extinction", 99, expected=EXPECTED) if events else 0
    process = jaxbd.EpisodicBirthDeath(*rates, age=tree.root_age, rho=rho, mass_extinction=killed)
    numpyro.sample("tree", process, obs=tree)


def replicates(tree, *, events):
    """Trees from the posterior of the real tree, with a K-Pg extinction or with none allowed."""
    real = partial(model, events=events, rho=REAL_RHO)
    posterior = jaxbd.sample(real, tree, draws=1000)["posterior"]
    draws = {
        name: posterior[name].values[:, :: 4000 // TREES].reshape(TREES, -1) for name in STARTS
    }
    if events:
        killed = posterior["mass_extinction"].values[:, :: 4000 // TREES].reshape(TREES, -1).copy()
        killed[:, K_PG] = np.where(killed[:, K_PG] < 0.5, 0.9, killed[:, K_PG])
        draws["mass_extinction"] = killed
    process = jaxbd.EpisodicBirthDeath(**draws, age=tree.root_age, rho=RHO)
    trees = {}
    for attempt in range(100):
        for i, each in enumerate(process.sample(jax.random.key(attempt)).unstack()):
            if each.num_tips + each.num_ancestors in SIZES:
                trees.setdefault(i, each)
        if len(trees) == TREES:
            break
    return [trees[i] for i in range(TREES)], draws.get("mass_extinction")


def probabilities(tree, seed):
    """Of an event at each break, in two short chains. Judging them would take as long again."""
    with Workers() as workers:
        target = prepare(partial(model, tree), "collapsed")[1]
        sampler = make_sampler("collapsed", [target], 2, np.random.default_rng(seed), workers)
        sampler.warm_up(200, lambda _: None)
        draws = [[chunk.states.events > 0 for chunk in sampler.draw()] for _ in range(6)]
    return np.mean(draws, (0, 2))


def detected(trees):
    """For each tree, the breaks with 2 ln BF above 10."""
    odds = np.exp(10 / 2) * EXPECTED / (99 - EXPECTED)
    threshold, found, split = odds / (1 + odds), [], 0
    for seed, tree in enumerate(trees):
        by_chain = probabilities(tree, seed)
        found.append(by_chain.mean(0) > threshold)
        split += np.any((by_chain[0] > threshold) != (by_chain[1] > threshold))
        print(seed, tree, np.flatnonzero(found[-1]), by_chain[:, K_PG].round(2), flush=True)
    print(f"The two chains would decide differently on {split} trees")
    return np.array(found)


def agrees(count, published):
    """With a published share of 200 trees."""
    theirs = round(200 * published)
    return stats.fisher_exact([[count, TREES - count], [theirs, 200 - theirs]]).pvalue > 0.01


@pytest.fixture(scope="module")
def wilberg(shared):
    return jaxbd.read_tree(shared / "data/crocodylomorphs/Wilberg.tre")


def test_power(wilberg):
    trees, killed = replicates(wilberg, events=True)
    found = detected(trees)
    hits, misplaced = found[:, K_PG].sum(), (found & (killed == 0)).any(1).sum()
    print(f"Of {TREES} trees, {hits} show the K-Pg extinction, {misplaced} a false one")
    assert agrees(hits, 0.82)
    assert agrees(misplaced, 0.04)


def test_false_positives(wilberg):
    alarms = detected(replicates(wilberg, events=False)[0]).any(1).sum()
    print(f"Of {TREES} trees without a mass extinction, {alarms} show one")
    assert agrees(alarms, 0.04)
