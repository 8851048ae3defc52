"""The error of each density in float32: `python -m benchmarks.rounding`.

It is the largest difference from float64 over 20 sets of rates near the truth. Both get the same
rates, and the float32 run is traced, as in a sampler.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import jaxbd

AGE = 10.0
Density = Callable[[jax.Array], jax.Array]
"""Of a factor on the birth rate."""


def error(density: Density) -> float:
    factors = np.exp(np.random.default_rng(0).normal(0, 0.05, 20)).astype(np.float32)
    values = []
    for precise in False, True:
        with jax.enable_x64(precise), warnings.catch_warnings(action="ignore"):
            values.append(np.array(jax.lax.map(density, jnp.asarray(factors, float))))
    return float(np.abs(values[0] - values[1]).max())


def densities(tips: int) -> Iterator[tuple[str, jaxbd.Tree, Density]]:
    death, key = 0.3, jax.random.key(0)
    birth = death + float(np.log(tips / 4)) / AGE
    size = {"age": AGE, "condition": "tips", "extant_tips": tips}
    tree = jaxbd.EpisodicBirthDeath(birth, death, **size).sample(key)
    fossils = jaxbd.EpisodicBirthDeath(birth, death, 0.1, **size).sample(key)
    traits = replace(tree, states=np.eye(2, dtype=bool)[(tree.ages > 1).astype(int)])

    def episodic(x: jax.Array, sampling: float = 0.0) -> jaxbd.EpisodicBirthDeath:
        return jaxbd.EpisodicBirthDeath(jnp.full(100, x * birth), death, sampling, age=AGE)

    def smooth(x: jax.Array) -> jax.Array:
        rate = lambda age: x * birth * jnp.exp(age / 100)  # noqa: E731
        return jaxbd.SmoothBirthDeath(rate, death, age=AGE).log_prob(tree)

    def multitype(x: jax.Array) -> jax.Array:
        rates = x * birth * jnp.array([1.1, 0.9]), [death] * 2, [0.1, 0.1]
        return jaxbd.MultitypeBirthDeath.bisse(*rates, age=AGE).log_prob(traits)

    def diversity(x: jax.Array) -> jax.Array:
        process = jaxbd.DiversityDependentBirthDeath(1.5 * x * birth, death, 2.0 * tips, age=AGE)
        return process.log_prob(tree)

    yield "episodic", tree, lambda x: episodic(x).log_prob(tree)
    yield "episodic, with fossils", fossils, lambda x: episodic(x, 0.1).log_prob(fossils)
    yield "smooth", tree, smooth
    yield "multitype", tree, multitype
    if tips <= 200:
        yield "diversity", tree, diversity
        dna = jaxbd.SequenceEvolution(tree, 0.01, sites=1000).sample(key)
        yield (
            "sequences, 1,000 sites",
            tree,
            lambda x: jaxbd.SequenceEvolution(tree, 0.01 * x, kappa=2.0).log_prob(dna),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for tips in 200, 5000, 100_000:
        for name, tree, density in densities(tips):
            found = error(density)
            each = found / tree.num_tips
            print(f"{name}, {tree.num_tips:,} tips: {found:.1e}, {each:.1e} a tip", flush=True)
