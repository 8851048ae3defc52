"""Awkward trees from their text to their density, against values worked out by hand."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbd
from jaxbd import EpisodicBirthDeath, InputError, read_tree


def yule(tree, birth, **options):
    options = {"age": tree.root_age, "condition": "none"} | options
    return float(EpisodicBirthDeath(birth, 0.0, **options).log_prob(tree))


@pytest.mark.parametrize(
    ("text", "births", "length"),
    [
        ("((A:1,B:1):2,(C:2,D:2):1);", 2, 9),
        ("((A:1.000001,B:0.999999):2,(C:2,D:2):1.000000);", 2, 9),
        ("(A:3,B:3,C:3,D:3);", 2, 12),
        ("((A:0,B:0):3,(C:3,D:3):0);", 2, 9),
        ("((A:1,B:1):2,((C:2,D:2):0.5):0.5):7;", 2, 9),
        ("(A:3,B:3);", 0, 6),
    ],
)
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_pure_birth_counts_births_and_length_in_any_unit(text, births, length, unit):
    def rescale(number):
        return f":{number[1]}e{np.log10(unit):.0f}"

    tree = read_tree(re.sub(r":([\d.]+)", rescale, text))
    # A ratio, so that the factor for labels and orientations cancels.
    gain = yule(tree, 0.6 / unit) - yule(tree, 0.2 / unit)
    assert gain == pytest.approx(births * np.log(3) - 0.4 * length, abs=1e-5)


def test_a_branching_on_a_break_is_in_one_epoch_whichever_way_it_was_rounded():
    def gain(offset):
        inner, outer = f"{1.123456 + offset:.6f}", f"{1.876543 - offset:.6f}"
        tree = read_tree(f"((A:{inner},B:{inner}):{outer},(C:2.345678,D:2.345678):0.654321);")
        return yule(tree, [0.2, 0.6], breaks=[1.123456]) - yule(tree, [0.2, 0.2], breaks=[1.123456])

    older = 2 * 0.654321 + 3 * (2.345678 - 1.123456)
    # Both branchings have the rate of the older epoch.
    expected = 2 * np.log(3) - 0.4 * older
    assert [gain(offset) for offset in (-1e-6, 0, 1e-6)] == pytest.approx([expected] * 3, abs=1e-5)


def test_tips_of_one_day_on_a_break_are_one_mass_sample():
    tree = read_tree("((A:1.123457,B:1.123456):0.765431,(C:2.345678,D:1.345678):0.543210);")
    options = {"breaks": [1.0], "mass_removal": [1.0]}
    few, many = (yule(tree, 1e-9, mass_sampling=[share], **options) for share in (0.2, 0.6))
    # A, B and D are sampled at the break, and C is missed there.
    assert many - few == pytest.approx(3 * np.log(3) + np.log(0.4 / 0.8), abs=1e-6)


def test_a_young_fossil_is_refused_by_a_model_without_fossils():
    with pytest.raises(InputError, match="1 samples before the present, but sampling=0"):
        yule(read_tree("((A:1.000000,B:0.999000):2.123456,C:3.123456);"), 0.2)


def test_a_nan_in_mid_run_counts_as_zero_density():
    def model():
        numpyro.factor("nan_above_1", 0 * jnp.sqrt(1 - numpyro.sample("x", dist.Normal())))

    posterior = jaxbd.sample(model, progress=False)["posterior"]
    exact = stats.truncnorm(-np.inf, 1)
    assert 0.95 < posterior["x"].max(skipna=False) <= 1
    error = exact.std() / np.sqrt(posterior.attrs["min_ess_bulk"])
    assert float(posterior["x"].mean()) == pytest.approx(exact.mean(), abs=4 * error)
