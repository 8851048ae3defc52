"""The smooth density against other programs, the episodic closed forms, and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from jaxbd import EpisodicBirthDeath, SmoothBirthDeath, Tree, read_tree
from tests.smooth_cases import REFERENCE, rate_functions

TIMES = np.array([4.0, 3.1, 2.5, 1.4, 0.9, 0.2])
TREE = Tree.from_branching_times(TIMES)
ON_BREAKS = read_tree("((((a:0.5,b:0.25):0.5,f:0):1.5,c:1.5):1.5,(d:0.75,e:3):1);", ancestors=True)


# Each case compiles anew, so most are left to the validation.
QUICK = ("exponential_birth", "serial_removed", "attempts_retained")


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE["cases"] if c["name"] in QUICK], ids=lambda case: case["name"]
)
def test_reference_values(case):
    """Those with kinks give no breaks, so the mesh has to find them."""
    tree = read_tree(case["newick"], youngest_age=case["youngest_age"])
    process = SmoothBirthDeath(**rate_functions(case), **{"age": tree.root_age, **case["process"]})
    assert float(process.log_prob(tree)) == pytest.approx(case["log_density"], abs=1e-7, rel=0)


EVERY_EVENT = {
    "breaks": [1.0, 3.0],
    "rho": 0.5,
    "removal": [0.4, 0.1, 0.7],
    "mass_sampling": [0.3, 0.2],
    "mass_removal": [0.1, 0.6],
    "mass_extinction": [0.4, 0.5],
    "burst": [0.25, 0.35],
}


@settings(max_examples=15)
@given(st.floats(0.01, 3), st.floats(0, 2), st.floats(0, 1), st.floats(0.05, 1))
def test_constant_functions_and_every_event_give_the_episodic_value(birth, death, sampling, rho):
    options = EVERY_EVENT | {"age": 4.0, "rho": rho, "condition": "sampled_and_extant"}
    rates = birth, death, 0.01 + sampling
    smooth = SmoothBirthDeath(*(lambda age, rate=rate: rate for rate in rates), **options)
    exact = EpisodicBirthDeath(*rates, **options).log_prob(ON_BREAKS)
    assert float(smooth.log_prob(ON_BREAKS)) == pytest.approx(float(exact), abs=1e-6, rel=0)


def stadler(number, birth, death, rho, origin):
    """Equations 1 to 7 of Stadler (2013), for constant rates."""
    n, root, decay = len(TIMES) + 1, TIMES[0], lambda t: np.exp((death - birth) * t)

    def below(t):
        return rho * birth + (birth * (1 - rho) - death) * decay(t)

    def survives(t):
        return rho * (birth - death) / below(t)

    def one(t):
        return rho * (birth - death) ** 2 * decay(t) / below(t) ** 2

    def q(t):
        return rho * birth * (1 - decay(t)) / below(t)

    stem, crown = np.prod(birth * one(TIMES)), np.prod(birth * one(TIMES[1:]))
    return np.log(
        [
            one(origin) * stem,
            one(origin) * stem / survives(origin),
            stem / q(origin) ** (n - 1),
            one(root) ** 2 * crown,
            one(root) ** 2 * crown / survives(root) ** 2,
            crown / q(root) ** (n - 2) / (n - 1),
            n * one(root) / survives(root) * stem,
        ][number - 1]
    )


SEVEN = {
    1: {"start": "stem", "condition": "none", "age": 5.5},
    2: {"start": "stem", "condition": "survival", "age": 5.5},
    3: {"start": "stem", "condition": "tips", "age": 5.5},
    4: {"start": "crown", "condition": "none", "age": 4.0},
    5: {"start": "crown", "condition": "survival", "age": 4.0},
    6: {"start": "crown", "condition": "tips", "age": 4.0},
    7: {"start": "unknown", "condition": "tips", "age": 50.0},
}


@pytest.mark.parametrize("number", [3, 5, 7])
def test_stadlers_seven_likelihoods(number):
    expected, options = stadler(number, 0.9, 0.4, 0.6, 5.5), SEVEN[number] | {"rho": 0.6}
    for process in (
        EpisodicBirthDeath(0.9, 0.4, **options),
        SmoothBirthDeath(lambda age: 0.9, lambda age: 0.4, **options),
    ):
        assert float(process.log_prob(TREE)) == pytest.approx(expected, abs=1e-9)


def test_an_unknown_origin_is_the_stem_density_integrated_over_its_prior():
    def birth(age):
        return 0.5 + 0.1 * age

    def slope(t):
        return 0.7 * np.exp(0.2 * t + 0.05 * t * t)

    def odds(t):
        return quad(lambda s: birth(s) * slope(s), 0, t)[0]

    def one(t):
        return slope(t) / (1 + odds(t)) ** 2

    seen = quad(lambda t: birth(t) * one(t), 4, 7)[0] * np.prod([birth(t) * one(t) for t in TIMES])
    given = quad(lambda t: birth(t) * one(t) * (odds(t) / (1 + odds(t))) ** len(TIMES), 0, 7)[0]
    process = SmoothBirthDeath(birth, 0.3, rho=0.7, age=7.0, start="unknown", condition="tips")
    assert float(process.log_prob(TREE)) == pytest.approx(np.log(seen / given), abs=1e-8)


def test_a_jump_is_found_under_tracing_and_in_a_batch():
    """The first row needs the refined mesh, the second does not, and the third is not valid."""

    def smooth(rates):
        process = SmoothBirthDeath(lambda age: jnp.where(age < 1.7, *rates), 0.3, age=4.0)
        return process.log_prob(TREE)

    def episodic(rates):
        return EpisodicBirthDeath(rates, 0.3, breaks=[1.7], age=4.0).log_prob(TREE)

    rates = np.array([[0.4, 1.1], [0.6, 0.6], [0.4, -1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(smooth)))(rates)
    np.testing.assert_allclose(values[:2], [episodic(row) for row in rates[:2]], atol=1e-7)
    step = 1e-5 * np.eye(2)
    differences = [(episodic(rates[0] + h) - episodic(rates[0] - h)) / 2e-5 for h in step]
    np.testing.assert_allclose(slopes[0], differences, atol=1e-6)
    assert values[2] == -np.inf
