"""Every density, simulator and kernel lowers for CUDA and TPU. Nothing here runs on one.

`jax.export` also refuses any call back to the host.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd
from jaxbd.inference import nuts_sampler
from jaxbd.inference.field_sampler import _example_calls
from jaxbd.inference.iteration import collapsed_chunk, slice_chunk
from jaxbd.inference.latent import metric
from jaxbd.inference.latent.joint import Joint, _ladder
from jaxbd.inference.latent.step import Effort, TreeState, step
from jaxbd.inference.sample import prepare
from tests.latent_trees import DNA

TREE = jaxbd.read_tree("(((a:1,b:1):1,c:2):1,(d:2.5,e:2.5):0.5);")
FOSSILS = jaxbd.read_tree("(((a:1,b:1):1,c:0):1,(d:1.5,e:2.5):0.5);")
TRAITS = TREE.with_states(dict(zip("abcde", [0, 1, 0, 1, None], strict=True)))
KEY = np.zeros(2, np.uint32)
SMALL = {"age": 3.0, "capacity": 64}
PROCESSES = {
    "episodic": (
        lambda x: jaxbd.EpisodicBirthDeath(x, 0.1, 0.2, mass_extinction=[0.3], **SMALL),
        FOSSILS,
    ),
    "episodic, given tips": (
        lambda x: jaxbd.EpisodicBirthDeath(x, 0.1, 0.2, condition="tips", extant_tips=3, **SMALL),
        FOSSILS,
    ),
    "episodic, with bursts": (
        lambda x: jaxbd.EpisodicBirthDeath(x, 0.1, burst=[0.1], **SMALL),
        TREE,
    ),
    "smooth": (lambda x: jaxbd.SmoothBirthDeath(lambda t: x[0] + x[1] * t, 0.1, **SMALL), TREE),
    "smooth, with fossils": (
        lambda x: jaxbd.SmoothBirthDeath(lambda t: x[0] + x[1] * t, 0.1, 0.2, **SMALL),
        FOSSILS,
    ),
    "diversity": (lambda x: jaxbd.DiversityDependentBirthDeath(x[0], 0.1, 9.0, age=3.0), TREE),
    "multitype": (lambda x: jaxbd.MultitypeBirthDeath.bisse(x, x / 4, x, **SMALL), TRAITS),
    "sequences": (
        lambda x: jaxbd.SequenceEvolution(
            TREE, x[0], kappa=x[1], gamma_shape=x[1], sites=DNA.num_sites
        ),
        DNA,
    ),
}


def lower(function, *args):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args)
    assert exported.platforms == ("cuda", "tpu")
    return exported.mlir_module()


def batch(*args):
    return jax.tree.map(lambda a: np.stack([a, a]), args)


@pytest.mark.parametrize("name", PROCESSES)
def test_density_gradient_and_simulator_lower_in_float32(name, accelerator):
    process, data = PROCESSES[name]

    def both(x, key):
        drawn = process(x).sample(jax.random.wrap_key_data(key))
        return jax.value_and_grad(lambda x: process(x).log_prob(data))(x), jax.tree.leaves(drawn)

    with accelerator(), jax.enable_x64(False):
        assert "f64" not in lower(jax.vmap(both), *batch(np.array([0.5, 0.8]), KEY))


def skyline(events):
    birth = jaxbd.hsmrf("birth", 4)
    death = numpyro.sample("death", dist.Exponential(5.0))
    killed = jaxbd.mass_extinctions("killed", 3) if events else 0
    process = jaxbd.EpisodicBirthDeath(birth, death, age=3.0, mass_extinction=killed)
    numpyro.sample("tree", process, obs=TREE)


def test_the_kernels_of_fields_and_events_lower_in_float32(accelerator):
    with accelerator(), jax.enable_x64(False):
        _, target = prepare(partial(skyline, True), "collapsed")
        calls = _example_calls(collapsed_chunk, target, 5)
        for function, args in (*calls.items(), (slice_chunk, calls[collapsed_chunk])):
            leaves, structure = jax.tree.flatten(batch(*args))

            def flat(*leaves, function=function, structure=structure):
                return jax.tree.leaves(jax.vmap(function)(*structure.unflatten(leaves)))

            assert "f64" not in lower(flat, *leaves)


def test_nuts_lowers_in_float32(accelerator):
    def warm_and_draw(position, key):
        position, tuned = nuts_sampler._adaptation(30)(target, position, key)
        return jax.tree.leaves(nuts_sampler._chunk(target, position, key, tuned))

    with accelerator(), jax.enable_x64(False):
        _, target = prepare(partial(skyline, False), "nuts")
        assert "f64" not in lower(jax.vmap(warm_and_draw), *batch(np.zeros(target.size), KEY))


def test_the_moves_of_a_latent_tree_lower(accelerator):
    def model():
        age = numpyro.sample("age", dist.LogNormal())
        tree = numpyro.sample("tree", jaxbd.EpisodicBirthDeath(1.0, 0.1, age=age))
        rates = jaxbd.lognormal_clock("rates", tree, 0.1, 0.3)
        numpyro.sample("dna", jaxbd.SequenceEvolution(tree, rates), obs=DNA)

    def move(key):
        state = TreeState(jnp.zeros(joint.own.size), _ladder(5, None)[0])
        effort = Effort(np.int64(4), np.array([2, 2]), np.array([0.1, 0.1]))
        metrics = jax.tree.map(jnp.asarray, [metric.first_metric(1, 2, 9)] * 2)
        return jax.tree.leaves(step(joint, state, joint.any_process, key, effort, metrics))

    with accelerator():
        joint = Joint(model)
        assert "while" in lower(jax.vmap(move), *batch(KEY))


def test_a_call_to_the_host_would_be_refused():
    with pytest.raises(NotImplementedError, match="callback"):
        lower(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))
