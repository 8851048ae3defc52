"""The checks of the smooth process that take too long to compile for the quick tests."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer import Predictive

from jaxbd import EpisodicBirthDeath, SmoothBirthDeath, Tree, with_capacity
from jaxbd.processes.fallback import Fallback, gradients_only_guide
from tests.distributions import test_congruence as congruence
from tests.distributions.test_smooth import KEY, rising
from tests.distributions.test_smooth import TREE as SMALL_TREE
from tests.processes import test_smooth_values as quick
from tests.processes.test_smooth_values import EVERY_EVENT, ON_BREAKS, TREE
from tests.smooth_cases import REFERENCE


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_every_reference_value(case):
    quick.test_reference_values(case)


@pytest.mark.parametrize("case", REFERENCE["pulled"], ids=lambda case: case["name"])
def test_all_reference_pulled_rates(case):
    congruence.test_reference_pulled_rates(case)


@pytest.mark.parametrize("number", quick.SEVEN)
def test_all_of_stadlers_likelihoods(number):
    quick.test_stadlers_seven_likelihoods(number)


def test_a_congruent_history_replaces_a_mass_extinction_and_rho():
    options = {"breaks": [4], "mass_extinction": 0.5, "age": 10.0, "condition": "tips"}
    congruence.check_congruent(EpisodicBirthDeath([0.5, 0.2], 0.1, **options), 0.6, 0.4)


def test_steps_and_events_give_the_episodic_value_and_gradient():
    def both(values):
        birth, death, sampling, *events = values
        options = EVERY_EVENT | {"age": 4.0, "condition": "sampled_and_extant"}
        options |= {"mass_sampling": events[0][:2], "burst": events[1][:2]}
        epoch = lambda age: (age >= 1).astype(int) + (age >= 3)  # noqa: E731
        smooth = SmoothBirthDeath(
            lambda age: jnp.take(birth, epoch(age)), death, sampling, **options
        )
        return smooth, EpisodicBirthDeath(birth, death, sampling, **options)

    values = np.array(
        [[0.9, 0.4, 1.3], [0.2, 0.7, 0], [0.3, 0.1, 0.6], [0.3, 0.2, 0], [0.2, 0.3, 0]]
    )

    with gradients_only_guide():
        ours, theirs = (
            jax.value_and_grad(lambda v, i=i: both(v)[i].log_prob(ON_BREAKS))(values)
            for i in (0, 1)
        )
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-9)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-8)
    # Without those events the nodes on the breaks are ordinary ones.
    values[3:, 0] = 0
    values[3:, 1] = 0.1, 0
    ours, theirs = (float(process.log_prob(ON_BREAKS)) for process in both(values))
    assert np.isfinite(theirs) and ours == pytest.approx(theirs, abs=1e-9)


@settings(max_examples=25)
@given(
    st.sampled_from([1e-3, 0.5, 3.0, 40.0, 600.0]),
    st.sampled_from([0.0, 0.5, 3.0, 40.0, 500.0]),
    st.sampled_from([1e-9, 0.3, 1.0]),
)
def test_constant_functions_give_the_closed_form_however_stiff(birth, death, rho):
    options = {"age": 4.0, "rho": rho, "breaks": [2.5], "mass_extinction": [0.4]}
    smooth = SmoothBirthDeath(lambda age: birth, lambda age: death, **options)
    exact = EpisodicBirthDeath(birth, death, **options).log_prob(TREE)
    assert float(smooth.log_prob(TREE)) == pytest.approx(float(exact), abs=1e-6, rel=0)


def test_a_large_tree_is_as_accurate_on_as_few_points():
    rng = np.random.default_rng(0)
    ages = -np.log1p(rng.uniform(size=200_000) * np.expm1(-12.0)) / 3
    tree = Tree.from_branching_times(np.append(ages, 4.0))
    process = SmoothBirthDeath(lambda age: 3.5, lambda age: 0.5, age=4.0, rho=0.8)
    summaries = [process._density(each).args[1] for each in (TREE, tree)]
    assert summaries[0].weights.lineage.shape == summaries[1].weights.lineage.shape

    fast = process._density(tree)(fallback=Fallback.NONE, spare=0).value
    exact = EpisodicBirthDeath(3.5, 0.5, age=4.0, rho=0.8).log_prob(tree)
    assert float(fast) == pytest.approx(float(exact), abs=2e-6, rel=0)


def test_derivatives_in_a_break_on_the_mesh_and_in_the_origin():
    def score(kind, x):
        birth = (
            np.array([0.4, 0.9]) if kind is EpisodicBirthDeath else lambda a: 0.4 + 0.5 * (a > x[0])
        )
        options = {"age": x[1], "breaks": x[:1], "mass_extinction": 0.3, "start": "stem"}
        return kind(birth, x[2], **options).log_prob(SMALL_TREE)

    x = np.array([1.0, 2.7, 0.0])
    with gradients_only_guide():
        ours, theirs = (
            jax.grad(score, 1)(kind, x) for kind in (SmoothBirthDeath, EpisodicBirthDeath)
        )
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_too_few_steps_are_minus_infinity_and_doubted_under_tracing_only():
    def process(level):
        return SmoothBirthDeath(lambda a: level + jnp.abs(a - 0.7), 0.3, age=2.0, max_steps=2)

    value, doubt = jax.jit(lambda level: process(level).log_prob_and_doubt(SMALL_TREE))(0.4)
    assert value == -np.inf and doubt > 1
    assert "max_steps=2" in process(0.4).audit(SMALL_TREE) and rising().audit(SMALL_TREE) is None
    assert np.isfinite(process(0.4).log_prob(SMALL_TREE))


def test_prior_prediction_flags_overflow_and_repeats_with_more_room():
    def model():
        level = numpyro.sample("level", numpyro.distributions.Uniform(0.3, 0.5))
        numpyro.sample("tree", rising(level, max_steps=64))

    small, large = (
        Predictive(with_capacity(model, n), num_samples=16)(KEY)["tree"] for n in (16, 256)
    )
    assert small.overflow.any() and not small.overflow.all() and not large.overflow.any()
    np.testing.assert_allclose(small.ages[~small.overflow], large.ages[~small.overflow, :16])
