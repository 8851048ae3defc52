"""Simulation-based calibration of the whole model: a field, a tree, a clock and HKY with gamma."""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

import jaxbd
from jaxbd.inference.latent import sampler
from jaxbd.inference.latent.draws import as_batch
from jaxbd.inference.latent.joint import Joint
from jaxbd.inference.run import Draws
from jaxbd.inference.workers import Workers
from jaxbd.trees.nodes import Nodes

TIPS, SITES, REPLICATES, DRAWS = 5, 32, 150, 19
NAMES = tuple("abcde")
SCALARS = "age", "death", "median", "spread", "kappa", "shape", "birth_global_scale"


def grow(**options):
    birth = jaxbd.gmrf("birth", 3, start=dist.LogNormal(-0.3, 0.4), zeta=0.1)
    death = numpyro.sample("death", dist.LogNormal(-1.5, 0.5))
    age = numpyro.sample("age", dist.Uniform(1.5, 2.5))
    process = jaxbd.EpisodicBirthDeath(birth, death, age=age, breaks=[0.6, 1.2], capacity=16)
    return numpyro.sample("tree", process, **options)


def evolve(tree, dna=None):
    median, spread, kappa, shape = (
        numpyro.sample(name, dist.LogNormal(centre, 0.5))
        for name, centre in {"median": -2.0, "spread": -1.0, "kappa": 1.0, "shape": 0.0}.items()
    )
    rates = jaxbd.lognormal_clock("rates", tree, median, spread)
    process = jaxbd.SequenceEvolution(tree, rates, kappa=kappa, gamma_shape=shape, sites=SITES)
    numpyro.sample("dna", process, obs=dna)


def values(function, key, *args):
    found = handlers.trace(handlers.seed(function, key)).get_trace(*args)
    return {name: site["value"] for name, site in found.items()}


def quantities(sites, trees, rows):
    nodes, rows = Nodes(trees), rows[trees.kinds > 0]
    holds = [nodes.total_below(1.0 * (rows == row)) > 0 for row in range(TIPS)]
    return {
        **{name: np.ravel(sites[name]) for name in (*SCALARS, "rates_mean")},
        **{f"birth[{at}]": sites["birth"][..., at].ravel() for at in (0, 2)},
        "age of ab": -nodes.largest(-nodes.age, holds[0] & holds[1]),
        "size of cd": -nodes.largest(-1.0 * sum(holds), holds[2] & holds[3]),
        "length": nodes.total(nodes.age[nodes.parent] - nodes.age),
    }


def simulate(random):
    """Trees of five tips. Their number is data, so choosing by it leaves the posterior as it is."""
    keys = jax.random.split(jax.random.key(0), (2, 40 * REPLICATES))
    grown = jax.device_get(jax.jit(jax.vmap(lambda key: values(grow, key)))(keys[0]))
    kept = np.flatnonzero((grown["tree"].num_tips == TIPS) & ~grown["tree"].overflow)[:REPLICATES]
    evolved = jax.jit(lambda key, tree: values(evolve, key, tree))
    for at in kept:
        truth = jax.tree.map(lambda a: a[at], grown)  # noqa: B023
        truth |= jax.device_get(evolved(keys[1, at], truth["tree"]))
        rows, names = np.full(16, -1), random.permutation(TIPS)
        rows[truth["tree"].kinds > 1] = names
        dna = jaxbd.Alignment(truth["dna"].states[np.argsort(names)], NAMES)
        yield quantities(truth, truth["tree"], rows), dna


def test_the_whole_model_with_a_latent_tree_is_calibrated(monkeypatch):
    random, ranks, data = np.random.default_rng(0), {}, {}
    replicates = list(simulate(random))
    data["dna"] = replicates[0][1]
    joint = Joint(lambda: evolve(grow(infer={"taxa": NAMES}), data["dna"]))
    # Each program is traced once, with the alignment as an argument, which saves most of the time.
    programs, trace = {}, sampler.trace

    def traced_once(function, *examples):
        def given(*args):
            *args, data["dna"] = args
            return function(*args)

        dna = data["dna"]
        if len(examples) not in programs:
            programs[len(examples)] = trace(given, *examples, dna)
        data["dna"] = dna
        return replace(programs[len(examples)], given=dna)

    build, targets = sampler.build_target, []
    monkeypatch.setattr(sampler, "trace", traced_once)
    monkeypatch.setattr(
        sampler, "build_target", lambda *a: (targets or targets.append(build(*a)) or targets)[0]
    )
    with Workers() as workers:
        for truth, data["dna"] in replicates:
            chain, kept = sampler.TreeSampler(joint, 1, random, workers), Draws(np.inf)
            chain.warm_up(100, lambda _: None)
            for _ in range(4):
                kept.add(chain.draw())
            sites = {name: each[:, 19::10] for name, each in kept.joined()[0].items()}
            for name, draws in quantities(sites, *as_batch(sites, "tree")).items():
                ties = random.integers(1 + np.sum(draws == truth[name]))
                ranks.setdefault(name, []).append(np.sum(draws < truth[name]) + ties)
    ranks = {name: np.array(each) for name, each in ranks.items()}
    found = jaxbd.Calibration(ranks, DRAWS, np.ones(len(replicates), bool), 0, 0)
    print(found, found.p_values)
    assert len(replicates) == REPLICATES and found.passed
