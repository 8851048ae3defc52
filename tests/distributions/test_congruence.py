import jax.numpy as jnp
import numpy as np
import pytest

from jaxbd import EpisodicBirthDeath, InputError, SmoothBirthDeath, Tree, congruent, pulled_rates
from tests.smooth_cases import REFERENCE, rate_functions

TREE = Tree.from_branching_times(np.append(np.random.default_rng(0).uniform(0, 10, 200), 10))
AGES = np.linspace(0, 10, 21)


@pytest.mark.parametrize("case", REFERENCE["pulled"][:1], ids=lambda case: case["name"])
def test_reference_pulled_rates(case):
    process = SmoothBirthDeath(**rate_functions(case), rho=case["rho"], age=15.0)
    found = pulled_rates(process, case["ages"])
    np.testing.assert_allclose(found.speciation, case["speciation"], atol=1e-9)
    np.testing.assert_allclose(found.diversification, case["diversification"], atol=1e-9)


def check_congruent(process, death, rho):
    other = congruent(process, death, rho=rho)
    assert float(other.log_prob(TREE)) == pytest.approx(
        float(process.log_prob(TREE)), abs=1e-7, rel=0
    )
    ours, theirs = pulled_rates(process, AGES), pulled_rates(other, AGES)
    np.testing.assert_allclose(theirs.speciation, ours.speciation, rtol=1e-9)
    np.testing.assert_allclose(theirs.diversification, ours.diversification, atol=1e-8)
    np.testing.assert_allclose(theirs.death, death(AGES) if callable(death) else death)
    np.testing.assert_allclose(other.birth(AGES), theirs.birth)
    assert np.abs(np.log(theirs.birth / ours.birth)).max() > 0.5


def test_congruent_histories_have_equal_likelihood_and_pulled_rates():
    process = SmoothBirthDeath(lambda age: 0.3 * jnp.exp(0.1 * age), 0.1, rho=0.7, age=10.0)
    check_congruent(process, lambda age: 0.5 + 0.4 * jnp.sin(age), None)


def test_refusals():
    with pytest.raises(InputError, match="extant tips"):
        pulled_rates(EpisodicBirthDeath(1, 0.5, 0.1, age=3.0), [1.0])
    with pytest.raises(InputError, match="between 0 and the start"):
        pulled_rates(EpisodicBirthDeath(1, 0.5, age=3.0), [4.0])
    with pytest.raises(InputError, match="survival"):
        congruent(EpisodicBirthDeath(1, 0.5, age=3.0, condition="none"), 0.1)
    with pytest.raises(InputError, match="death must be"):
        congruent(EpisodicBirthDeath(1, 0.5, age=3.0), lambda age: 1 - age)
