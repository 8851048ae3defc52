"""The density against other programs, the paper's formulas in mpmath, and an ODE solver."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gammaln

from jaxbd import EpisodicBirthDeath, Tree, read_tree
from jaxbd.processes.episodic import flow
from tests.processes import paper_density

CASES = json.loads(Path(__file__).with_name("episodic_reference.json").read_text())["cases"]
EXTANT = "(((a:0.5,b:0.5):2,c:2.5):1.5,(d:1.5,e:1.5):2.5);"
FOSSILS = "(((a:0.25,b:0.5):2,c:0):1.5,(d:0.75,e:1.5):2.5);"
NO_ANCESTOR = "(((a:0.25,b:0.5):2,c:0.75):1.5,(d:0.75,e:1.5):2.5);"
ON_BREAKS = "((((a:0.5,b:0.25):0.5,f:0):1.5,c:1.5):1.5,(d:0.75,e:3):1);"
RATES = {"birth": [0.9, 0.4, 1.3], "death": [0.2, 0.7, 0.5], "breaks": [1.0, 3.0], "age": 4.0}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values(case):
    tree = read_tree(case["newick"], youngest_age=case["youngest_age"])
    for condition, expected in case["log_density"].items():
        process = EpisodicBirthDeath(
            **{"age": tree.root_age, **case["process"]}, condition=condition
        )
        assert float(process.log_prob(tree)) == pytest.approx(
            expected, abs=case["tolerance"], rel=0
        )


def test_a_traced_tree_finds_its_nodes_on_breaks():
    case = next(case for case in CASES if case["name"] == "every event, stem")
    process, tree = EpisodicBirthDeath(**case["process"]), read_tree(case["newick"])
    value = jax.jit(lambda process, tree: process.log_prob(tree))(process, tree)
    assert float(value) == pytest.approx(case["log_density"]["sampled"], abs=case["tolerance"])


SERIAL = {"sampling": [0.3, 0.1, 0.6]}
SPECIAL_CASES = {
    "episodic": (EXTANT, 0, {"rho": 0.7}),
    "mass extinctions": (EXTANT, 0, {"rho": 0.7, "mass_extinction": [0.6, 0.3]}),
    "fossilized, extinct": (FOSSILS, 0.125, {**SERIAL, "rho": 0}),
    "skyline transmission": (FOSSILS, 0.125, {**SERIAL, "rho": 0, "removal": [0.2, 0.5, 0.9]}),
    "event samples": (
        ON_BREAKS,
        0,
        {**SERIAL, "rho": 0.5, "removal": 0.4, "mass_sampling": [0.3, 0], "mass_removal": 0.4},
    ),
    "perfect treatment": (
        NO_ANCESTOR.replace("c:0.75", "c:1.5"),
        0,
        {**SERIAL, "rho": 0.5, "removal": 1, "mass_sampling": [0.3, 0.2], "mass_removal": 1},
    ),
    "all events on each break": (
        ON_BREAKS,
        0,
        {
            **SERIAL,
            "rho": 0.5,
            "mass_sampling": [0.3, 0.2],
            "mass_removal": [0.1, 0.6],
            "mass_extinction": [0.4, 0.5],
            "burst": [0.25, 0.35],
        },
    ),
}


@pytest.mark.parametrize("name", SPECIAL_CASES)
def test_special_cases_of_the_thesis(name):
    newick, youngest, extra = SPECIAL_CASES[name]
    tree = read_tree(newick, youngest_age=youngest, extant=not youngest, ancestors=True)
    values = {**RATES, **extra, "age": float(tree.root_age)}
    tips, samples = tree.num_tips, tree.num_tips + tree.num_ancestors
    expected = paper_density.value(tree, values) + (tips - 1) * np.log(2) - gammaln(samples + 1)
    process = EpisodicBirthDeath(**values, condition="none", labelled=True)
    assert float(process.log_prob(tree)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("start", ["crown", "stem"])
def test_the_clade_is_extant_and_both_sides_sampled(start):
    tree = read_tree(FOSSILS, extant=True, ancestors=True)
    values = {**RATES, **SERIAL, "rho": 0.4, "age": 4.0 if start == "crown" else 5.0}
    options = {"start": start, "condition": "sampled_and_extant"}
    value = EpisodicBirthDeath(**values, **options).log_prob(tree)
    assert float(value) == pytest.approx(paper_density.value(tree, values, **options), rel=1e-12)


def test_given_its_tips_the_density_of_a_tree_integrates_to_one():
    """A stem tree of three tips has two orientations, and two ages."""
    points, weights = np.polynomial.legendre.leggauss(12)
    edges = [0, 1, 3, 4]
    ages = np.concatenate([a + (b - a) * (points + 1) / 2 for a, b in zip(edges, edges[1:])])  # noqa: B905, RUF007
    weights = np.concatenate([weights * width / 2 for width in np.diff(edges)])
    trees = Tree.stack([Tree.from_branching_times([a, b]) for a in ages for b in ages])
    process = EpisodicBirthDeath(
        **RATES, rho=0.6, mass_extinction=[0.5, 0.2], start="stem", condition="tips"
    )
    density = np.exp(process.log_prob(trees)).reshape(len(ages), -1)
    assert weights @ density @ weights == pytest.approx(1, abs=1e-9)


HARD = {
    "ordinary": {},
    "birth equals death": {"birth": [0.5] * 3, "death": [0.5] * 3},
    "nearly so": {"birth": [0.5] * 3, "death": [0.5 + 1e-9, 0.5 - 1e-5, 0.49]},
    "no death": {"death": [0.0] * 3},
    "no death, complete": {"death": [0.0] * 3, "rho": 1.0},
    "no birth in an epoch": {"birth": [0.9, 0.4, 0.0]},
    "nothing in an epoch": {"birth": [0.9, 0.4, 0.0], "death": [0.2, 0.7, 0.0]},
    "sparse": {"rho": 1e-9},
    "explosive": {"birth": [500.5] * 3, "death": [0.5] * 3},
    "explosive, no death": {"birth": [500.0] * 3, "death": [0.0] * 3, "rho": 1.0},
    "doomed": {"birth": [0.5] * 3, "death": [500.5] * 3},
    "doomed, then explosive": {"birth": [0.5, 700.0, 1.0], "death": [1000.0, 0.5, 1.0]},
}
PAST_SAMPLING = {"extant": [0.0] * 3, "fossil": [0.3, 0.1, 0.6], "gap": [0.3, 0.1, 0.0]}
TREES = {"extant": read_tree(EXTANT), "fossil": read_tree(FOSSILS, extant=True, ancestors=True)}
STEM = {"start": "stem", "condition": "sampled"}


def _score(values, tree, breaks=None):
    """With `breaks` the tree is fixed and compressed; without, ages and breaks are traced."""
    values = dict(values)
    if breaks is None:
        tree = replace(tree, ages=values.pop("ages"))
    return EpisodicBirthDeath(**{"breaks": breaks, **values}, **STEM).log_prob(tree)


_COMPILED = {
    "extant": jax.jit(
        jax.value_and_grad(partial(_score, tree=TREES["extant"], breaks=[1.0, 4.25]))
    ),
    "fossil": jax.jit(jax.value_and_grad(partial(_score, tree=TREES["fossil"]))),
}


@pytest.mark.parametrize("kind", PAST_SAMPLING)
@pytest.mark.parametrize("name", HARD)
def test_values_and_gradients_in_hard_regimes(name, kind):
    family = "extant" if kind == "extant" else "fossil"
    tree, values = (
        TREES[family],
        {**RATES, "breaks": [1.0, 4.25], "age": 5.0, "rho": 0.7, **HARD[name]},
    )
    if family == "fossil":
        values |= {"sampling": PAST_SAMPLING[kind], "removal": [0.25] * 3, "ages": list(tree.ages)}
    free = {k: np.asarray(v) for k, v in values.items() if family == "fossil" or k != "breaks"}
    value, gradient = _COMPILED[family](free)
    assert float(value) == pytest.approx(paper_density.value(tree, values, **STEM), rel=1e-11)
    for key, slope in gradient.items():
        for index in range(slope.size):
            if key == "ages" and (tree.ages[index] == 0 or index > 3):
                continue
            expected = paper_density.derivative(
                tree, values, key, index if slope.ndim else None, **STEM
            )
            # A true derivative beyond the range of floats can only be finite and of the right sign.
            if abs(expected) > 1e100:
                assert 1e100 < slope.ravel()[index] * np.sign(expected) < np.inf
            else:
                assert slope.ravel()[index] == pytest.approx(expected, rel=1e-8, abs=1e-9), (
                    key,
                    index,
                )


def test_second_derivatives_across_the_series_and_the_fallback():
    tree = TREES["extant"]

    def score(rates):
        return EpisodicBirthDeath(rates[0], rates[1], age=4.0, rho=0.7).log_prob(tree)

    hessian = jax.jit(jax.hessian(score))
    for birth, death in [(0.5, 0.5), (0.5, 0.0), (0.625, 0.5), (0.5, 500.5)]:
        values, step = {"breaks": [], "age": 4.0, "rho": 0.7}, 2.0**-30

        def slopes(death, birth=birth, values=values):
            rates = {**values, "birth": birth, "death": death}
            slope = partial(paper_density.derivative, tree, rates, condition="sampled")
            return np.array([slope("birth"), slope("death")])

        expected = (slopes(death + step) - slopes(death)) / step
        np.testing.assert_allclose(
            hessian(np.array([birth, death]))[1], expected, rtol=1e-4, atol=1e-5
        )


def _ode_value(tree, birth, death, sampling, rho):
    def rates(_, state):
        e, total = state[0], birth + death + sampling
        return [death - total * e + birth * e**2, 2 * birth * e - total]

    solved = solve_ivp(rates, (0, 4), [1 - rho, 0], dense_output=True, rtol=1e-11, atol=1e-13).sol
    e, log_d = solved(tree.ages)
    factors = np.choose(tree.kinds, [1, birth, rho, sampling * e, sampling])
    return np.log(factors[1:]).sum() + (log_d[tree.parents[1:]] - log_d[1:]).sum()


@pytest.mark.parametrize("seed", range(10))
def test_random_rates_against_an_ode_solver(seed):
    random = np.random.default_rng(seed)
    birth, death, sampling, rho = *np.exp(random.normal(-1, 1.2, 3)), random.uniform()
    process = EpisodicBirthDeath(birth, death, sampling, age=4, rho=rho, condition="none")
    expected = _ode_value(TREES["fossil"], birth, death, sampling, rho)
    assert float(process.log_prob(TREES["fossil"])) == pytest.approx(expected, abs=1e-8)


def test_the_reference_values_catch_a_planted_bug(monkeypatch):
    monkeypatch.setattr(flow, "before_burst", lambda fate, burst: fate)
    jax.clear_caches()
    with pytest.raises(AssertionError):
        test_reference_values(next(case for case in CASES if case["name"] == "burst, crown"))
    jax.clear_caches()


def test_a_bottleneck_gives_its_limit_or_zero_but_never_rounding():
    tree = Tree.from_branching_times([10.0, 3.0, 2.0, 1.0])

    @jax.jit
    def score(death):
        deaths = jax.numpy.array([0.1, death, 0.1])
        return EpisodicBirthDeath(0.3, deaths, age=10.0, breaks=[8.0, 9.0]).log_prob(tree)

    found = np.array([score(death) for death in 10.0 ** np.arange(6, 22)])
    np.testing.assert_allclose(found[:8], score(1e5), atol=0.01)
    assert np.all(found[8:] == -np.inf)
