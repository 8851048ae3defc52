import itertools
import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from scipy import integrate, stats

import jaxbd
from jaxbd import Alignment, InputError, SequenceEvolution
from jaxbd.sequences.site_rates import site_rates

CASES = json.loads(Path(__file__).with_name("substitution_reference.json").read_text())["cases"]
TREE = jaxbd.read_tree("(((a:1,b:0.5):0.5,c:0):1,(d:2,e:2.5):0.1);", extant=False)
"""With c as a sampled ancestor."""
DNA = Alignment.from_sequences(
    {"e": "ACGTAAR-", "a": "ACGTCAAT", "b": "ACTTCAGT", "c": "ACGGCA?T", "d": "GCGTAAYT"}
)
GTR = {
    "rate": np.linspace(0.1, 0.4, len(TREE.ages)),
    "frequencies": np.array([0.1, 0.2, 0.3, 0.4]),
    "exchangeabilities": np.array([1.0, 3, 0.5, 0.7, 4, 1]),
    "gamma_shape": 0.6,
    "invariant": 0.2,
}
JC = GTR | {"frequencies": np.full(4, 0.25), "exchangeabilities": np.ones(6)}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_values_of_phangorn(case):
    process = SequenceEvolution(
        jaxbd.read_tree(case["newick"], extant=False),
        1.0,
        **{name: case[name] for name in ("frequencies", "exchangeabilities", "gamma_shape")},
    )
    alignment, first = (
        Alignment.from_sequences(case["alignment"]),
        case["first_site_log_likelihoods"],
    )
    assert process.log_prob(alignment) == pytest.approx(
        case["log_likelihood"], abs=case["tolerance"]
    )
    found = process.site_log_probs(alignment)[: len(first)]
    np.testing.assert_allclose(found, first, atol=case["tolerance"])


def plain(ages, rate, frequencies, exchangeabilities, gamma_shape, invariant):
    """By the matrix exponential and recursion, for JAX to differentiate."""
    frequencies /= frequencies.sum()
    q = jnp.zeros((4, 4)).at[np.triu_indices(4, 1)].set(exchangeabilities)
    q = (q + q.T) * frequencies
    q = (q - jnp.diag(q.sum(1))) / (frequencies @ q.sum(1))
    rows = dict(zip(DNA.names, DNA.states, strict=True))

    def likelihoods(speed):
        matrices = jax.vmap(expm)(
            q * (speed * rate * (ages[TREE.parents] - ages).clip(0))[:, None, None]
        )

        def vector(node):
            own = rows.get(TREE.names[node], np.full(8, 15)) & np.c_[[1, 2, 4, 8]] > 0
            for child in np.flatnonzero(TREE.parents == node):
                own = own * (matrices[child] @ vector(child))
            return own * 1.0

        return frequencies @ vector(0)

    speeds, weights = site_rates(gamma_shape, 4, invariant)
    return jnp.log(weights @ jax.vmap(likelihoods)(speeds)).sum()


@pytest.fixture(scope="module")
def both():
    def ours(ages, given):
        return SequenceEvolution(replace(TREE, ages=ages), **given).log_prob(DNA)

    return [
        jax.jit(jax.value_and_grad(each, (0, 1)))
        for each in (ours, lambda ages, given: plain(ages, **given))
    ]


@pytest.mark.parametrize("given", [GTR, JC], ids=["distinct eigenvalues", "three equal"])
def test_value_and_gradient_are_those_of_the_matrix_exponential(both, given):
    assert TREE.num_ancestors == 1
    for ours, theirs in zip(
        *(jax.tree.leaves(each(TREE.ages, given)) for each in both), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


def test_traced_invalid_values_have_no_likelihood(both):
    for change in {"rate": -GTR["rate"]}, {"invariant": 1.0}, {"gamma_shape": -1.0}:
        assert both[0](TREE.ages, GTR | change)[0] == -np.inf


@pytest.mark.parametrize("shape", [0.05, 0.37, 1.0, 8.0, 300.0])
def test_gamma_categories_are_the_means_of_equal_parts(shape):
    gamma = stats.gamma(shape, scale=1 / shape)
    means = [5 * integrate.quad(gamma.ppf, k / 5, (k + 1) / 5)[0] for k in range(5)]
    np.testing.assert_allclose(site_rates(shape, 5, None)[0], means, atol=1e-8)


def test_simulated_patterns_have_their_likelihood():
    tree = jaxbd.read_tree("((a:1,c:0):1,d:2.5);", extant=False)
    given = GTR | {"rate": np.linspace(0.2, 0.5, len(tree.ages))}
    drawn = SequenceEvolution(tree, **given, sites=40_000).sample(jax.random.key(0))
    every = Alignment(
        np.array(list(itertools.product([1, 2, 4, 8], repeat=3)), np.uint8).T, drawn.names
    )
    counts = (np.asarray(drawn.states)[:, None] == every.states[..., None]).all(0).sum(1)

    def p_value(**change):
        chances = np.exp(SequenceEvolution(tree, **given | change).site_log_probs(every))
        return stats.chisquare(counts, 40_000 * chances).pvalue

    assert p_value() > 0.01
    assert p_value(gamma_shape=0.9) < 1e-6


def test_a_simulated_padded_tree_gives_the_same_under_jit():
    process = jaxbd.EpisodicBirthDeath(1.0, 0.3, 0.6, age=1.5, capacity=64)

    @jax.jit
    def draw(key):
        tree = process.sample(key)
        evolution = SequenceEvolution(tree, 0.3, sites=20)
        return tree, (dna := evolution.sample(key)), evolution.log_prob(dna)

    tree, dna, value = draw(jax.random.key(0))
    np.testing.assert_allclose(
        value, SequenceEvolution(tree.unstack()[0], 0.3).log_prob(dna), 1e-12
    )


def test_a_large_tree_does_not_underflow():
    tree = replace(jaxbd.Tree.from_branching_times(1e3 * np.arange(1, 1000)), has_topology=True)
    found = SequenceEvolution(tree, 1.0).log_prob(Alignment(np.ones((1000, 2), np.uint8)))
    assert found == pytest.approx(2000 * np.log(0.25), rel=1e-12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rate": [1, 2]}, "one number or 8 numbers"),
        ({"frequencies": [1, 1, 1, 1]}, "sum of 1"),
        ({"kappa": 2}, "Give one"),
        ({"invariant": 1}, "below 1"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(InputError, match=message):
        SequenceEvolution(TREE, **GTR | given)


def test_a_sequence_without_a_sample_is_named():
    with pytest.raises(InputError, match="no sample named 'z'"):
        SequenceEvolution(TREE, 1).log_prob(Alignment.from_sequences({"a": "A", "z": "C"}))
