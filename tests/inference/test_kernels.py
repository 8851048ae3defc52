"""The moves as BlackJAX algorithms, and their linear algebra against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbd.inference.kernels import kalman, ridge
from jaxbd.inference.kernels.state import FieldPrior

N = 5


def random_chain(seed):
    random = np.random.default_rng(seed)
    noise, persistence, unit = random.uniform(0.2, 1, (3, N))
    return kalman.Chain(random.normal(size=N), noise, persistence[1:], unit[1:])


def prior_precision(chain):
    increments = (np.eye(N)[1:] - chain.persistence[:, None] * np.eye(N)[:-1]) / chain.unit[:, None]
    return increments.T @ increments


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("backwards", [False, True])
def test_the_smoother_draws_from_the_exact_gaussian(seed, backwards):
    chain, order = random_chain(seed), slice(None, None, -1 if backwards else 1)
    covariance = np.linalg.inv(prior_precision(chain) + np.diag(1 / chain.noise))

    def draw(normal):
        return kalman.draw_chain(normal, chain.reversed() if backwards else chain, 1.0)[order]

    root = jax.jacobian(draw)(np.zeros(N))
    np.testing.assert_allclose(draw(np.zeros(N)), covariance @ (chain.data / chain.noise))
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)


def test_the_ridge_step_is_exact_for_a_gaussian_that_matches_its_metric():
    chain, factor = random_chain(0), np.random.default_rng(1).normal(size=(N + 1, 2)) * [1, 0.1]
    curvature = ridge.Curvature(np.full(N + 1, 2.0), factor, np.array([1.0, -1.0]))
    hessian = 2 * np.eye(N + 1) + (factor * curvature.signs) @ factor.T
    prior = FieldPrior(chain.unit[None], chain.persistence[None], np.array([True]), np.ones(1))
    algorithm = ridge.as_top_level_api(
        lambda x, _: jnp.sum(3 * x) - x @ hessian @ x / 2, prior, curvature=curvature, step_size=1.5
    )
    state = algorithm.init(np.arange(N + 1.0))
    moved, info = jax.jit(algorithm.step)(jax.random.key(0), state)
    assert float(info.acceptance_rate) == pytest.approx(1, abs=1e-8)
    assert np.abs(moved.position - state.position).max() > 1
