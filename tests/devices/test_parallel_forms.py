"""Each recursion over epochs gives the same in the form for accelerators as in sequence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbd
from jaxbd.inference.kernels import kalman, ridge
from jaxbd.priors.fields import _running_sum
from jaxbd.processes.arithmetic import Plain, Wide
from jaxbd.processes.episodic import flow
from jaxbd.processes.smooth import odds

N, RANDOM = 13, np.random.default_rng(0)
POSITIVE, CHANCES = RANDOM.lognormal(-1, 1, (5, N)), RANDOM.uniform(0, 0.6, (2, N - 1))
SCALES = np.exp(RANDOM.normal(-3, 4, (N - 1, 3)))


def parameters(x, speed=1.0):
    events = {"mass_extinction": CHANCES[0], "mass_sampling": CHANCES[1]}
    process = jaxbd.EpisodicBirthDeath(*speed * x[:3], age=9.0, rho=0.3, **events)
    return process._parameters()


def fates(using, speed):
    def logs(x):
        found = flow.passage(parameters(x, speed), using)
        return [using.log(chance) for chance in (*found.young, *found.start)], found.log_lineage

    return logs


def branching_odds(x):
    gains = odds.Gains(x[0, :, None] - 0.5, x[1, :, None], None)
    constant = jaxbd.EpisodicBirthDeath(1.0, 0.1, age=9.0, rho=0.3)._parameters()
    return odds.accumulate(constant, np.linspace(0, 9, N + 1), gains)[2:]


def filtered(x):
    chain = kalman.Chain(jnp.log(x[0]), x[1], 1 / (1 + x[2, 1:]), x[3, 1:])
    return kalman.filter_chain(chain, SCALES), kalman.draw_chain(x[4], chain, SCALES[:, 0])


RECURSIONS = {
    "fates": fates(Plain, 1.0),
    "fates beyond floating point": fates(Wide, 3000.0),
    "branching odds": branching_odds,
    "filter and smoother": filtered,
    "ridge metric": lambda x: ridge._precisions(x[0], x[1].at[4].set(0), x[2]),
    "field": lambda x: _running_sum(x[:2, 0], x[2:4, 1:], x[4, 1:]),
}


@pytest.mark.parametrize("name", RECURSIONS)
def test_values_and_derivatives_equal_the_sequential_ones(name, accelerator):
    def run():
        traced = jax.jit(lambda x: jax.jvp(RECURSIONS[name], (x,), (jnp.cos(x),))).trace(POSITIVE)
        return "scan[" in str(traced.jaxpr), jax.tree.leaves(traced.lower().compile()(POSITIVE))

    scans, expected = run()
    with accelerator():
        still_scans, found = run()
    assert scans and not still_scans
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
