"""Small runs of each kind, whose results must not depend on the devices.

`python -m tests.devices.jobs DEVICES FILE KIND...` stores them from a process of its own, since
JAX fixes its devices when it starts.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxbd

AGES = [9.0, 7.5, 6.0, 2.0, 1.2]


def noisy_mean(data=(0.3, 1.1, 0.8)):
    mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    numpyro.sample("data", dist.Normal(mean, 1.0).expand([3]).to_event(1), obs=np.array(data))


def skyline(tree):
    birth = jaxbd.hsmrf("birth", 4, start=dist.LogNormal(-1.5, 0.5))
    numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, 0.05, age=tree.root_age), obs=tree)


def trees(devices):
    """Two trees of two chains each, which three devices do not divide."""
    from jaxbd.inference.sample import Length, sample_each

    both = jaxbd.Tree.from_branching_times(AGES), jaxbd.Tree.from_branching_times(AGES[1:])
    models = [partial(skyline, tree) for tree in both]
    found = sample_each(models, Length(draws=50, warmup=50), chains=2, devices=devices)
    return np.stack([result["posterior"]["birth"] for result in found])


def replicates(devices):
    return jaxbd.calibrate(noisy_mean, replicates=20, draws=19, devices=devices).ranks["mean"]


def particles(devices):
    options = {"statistics": lambda x: {"mean": x.mean()}, "generations": 3, "particles": 50}
    return jaxbd.abc(noisy_mean, devices=devices, **options)["particles"]["mean"].values


KINDS = {job.__name__: job for job in (trees, replicates, particles)}


def run(kind, devices):
    with warnings.catch_warnings(action="ignore", category=jaxbd.ConvergenceWarning):
        return KINDS[kind](devices)


if __name__ == "__main__":
    devices, file, *kinds = sys.argv[1:]
    if devices == "cluster":
        jax.distributed.initialize()
    found = {kind: run(kind, devices) for kind in kinds}
    np.savez(file, count=jax.device_count(), **found)
