"""Small models with a latent tree, and their exact posteriors by weighting simulated trees."""

from dataclasses import dataclass, field
from functools import partial

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxbd
from jaxbd.inference.latent.draws import as_batch
from jaxbd.trees.nodes import Nodes
from jaxbd.trees.tree import Kind

DNA = jaxbd.Alignment.from_sequences(
    {"a": "AACCGGTTAC", "b": "AACCGGTTCA", "c": "AACTGGCTCA", "d": "AACTGGC?CA", "e": "AGCCGGTTAC"}
)
CALIBRATION = 0.4, 1.3
PRIORS = {
    "age": dist.Uniform(1.5, 2.5),
    "death": dist.LogNormal(-1.0, 0.5),
    "median": dist.LogNormal(-2.0, 0.5),
    "spread": dist.LogNormal(-0.7, 0.3),
    "kappa": dist.LogNormal(1.0, 0.5),
}


@dataclass
class Case:
    """Of the five samples, the last `fossils` may have any age."""

    fossils: int = 0
    sequences: bool = False
    calibrated: bool = False
    options: dict = field(default_factory=dict)

    def process(self, age, death):
        birth = np.array([0.4, 1.6, 0.7])
        return jaxbd.EpisodicBirthDeath(
            birth,
            death,
            0.5 * bool(self.fossils),
            age=age,
            breaks=[0.5, 1.0],
            capacity=16,
            **self.options,
        )

    def model(self):
        names = list(PRIORS)[: 5 if self.sequences else 2]
        value = {name: numpyro.sample(name, PRIORS[name]) for name in names}
        ages = {n: (0, 2.5) if at >= 5 - self.fossils else 0 for at, n in enumerate(DNA.names)}
        process = self.process(value["age"], value["death"])
        tree = numpyro.sample("tree", process, infer={"taxa": jaxbd.Taxa(ages)})
        if self.calibrated:
            jaxbd.clade("bc", tree, ["b", "c"], age=dist.Uniform(*CALIBRATION), monophyletic=False)
        if self.sequences:
            rates = jaxbd.lognormal_clock("rates", tree, value["median"], value["spread"])
            numpyro.sample(
                "dna", jaxbd.SequenceEvolution(tree, rates, kappa=value["kappa"]), obs=DNA
            )

    def exact(self, count):
        """Each statistic's mean and the standard error of that."""
        random = np.random.default_rng(0)
        keys = dict(zip([*PRIORS, "tree"], jax.random.split(jax.random.key(0), 6), strict=True))
        value = {
            name: np.asarray(prior.sample(keys[name], (count,))) for name, prior in PRIORS.items()
        }
        draw = jax.jit(lambda age, death: self.process(age, death[:, None]).sample(keys["tree"]))
        trees = jax.device_get(draw(value["age"], value["death"]))
        fossils = trees.num_serial + trees.num_ancestors
        kept = ~trees.overflow & (trees.num_extant == 5 - self.fossils) & (fossils == self.fossils)
        value = {name: each[kept] for name, each in value.items()}
        trees = jaxbd.Tree(
            *(a[kept, :9] for a in (trees.ages, trees.parents, trees.kinds)), value["age"]
        )
        # Names go to the extant tips and to the fossils at random.
        group = np.select([trees.kinds == Kind.EXTANT, trees.kinds > Kind.EXTANT], [0, 1], 2)
        rows = np.argsort(np.argsort(group + random.uniform(size=group.shape)))
        rows = np.where(group < 2, rows, -1)
        found, weights = statistics(trees, rows, value, self), np.ones(kept.sum())
        if self.calibrated:
            weights *= (CALIBRATION[0] < found["age of bc"]) & (found["age of bc"] < CALIBRATION[1])
        if self.sequences:
            steps = random.normal(size=rows.shape) * value["spread"][:, None]
            states = DNA.states[rows[rows >= 0].reshape(-1, 5)]
            given = (
                *jax.tree.leaves(trees)[:3],
                value["median"][:, None] * np.exp(steps),
                value["kappa"],
            )
            weights *= np.exp(jax.jit(partial(jax.lax.map, _log_likelihood))((*given, states)))
        weights /= weights.sum()
        means = {name: weights @ each for name, each in found.items()}
        return {n: (means[n], np.linalg.norm(weights * (found[n] - means[n]))) for n in found}

    def z_scores(self, count, draws):
        posterior = jaxbd.sample(
            self.model, chains=2, warmup=100, draws=draws, min_ess=0, max_rhat=9
        )["posterior"]
        values = {name: posterior[name].values.ravel() for name in PRIORS if name in posterior}
        found, scores = statistics(*as_batch(posterior, "tree"), values, self), {}
        for name, (mean, error) in self.exact(count).items():
            own = found[name].reshape(2, -1).astype(float)
            if error or own.any():
                scores[name] = (own.mean() - mean) / np.hypot(error, float(arviz.mcse(own)))
        return scores


def _log_likelihood(given):
    *nodes, rates, kappa, states = given
    process = jaxbd.SequenceEvolution(jaxbd.Tree(*nodes, 0.0), rates, kappa=kappa)
    return process.log_prob(jaxbd.Alignment(states))


def statistics(trees, rows, values, case):
    nodes, rows = Nodes(trees), rows[trees.kinds > 0]
    holds = {name: nodes.total_below(1.0 * (rows == row)) > 0 for row, name in enumerate(DNA.names)}
    size, found = (
        sum(holds.values()),
        {n: values[n] for n in list(PRIORS)[: 5 if case.sequences else 2]},
    )
    for first, second in "ab", "bc", "cd", "ae":
        both = holds[first] & holds[second]
        found[f"age of {first}{second}"] = -nodes.largest(-nodes.age, both)
        found[f"{first}{second} is a clade"] = nodes.total(both & (size == 2))
    return found | {
        "root age": nodes.root_age,
        "age of e": nodes.total(nodes.age * (rows == 4)),
        "ancestors": nodes.total(nodes.kind == Kind.ANCESTOR),
        "cherries": nodes.total(size == 2),
        "ladder": nodes.total(size == 4),
    }
