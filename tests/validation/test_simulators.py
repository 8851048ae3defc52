"""The density and the two simulators, each against the others.

Every p-value is corrected for the comparisons within its test, and must exceed `LEVEL`.
"""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

from jaxbd import EpisodicBirthDeath, Tree, simulate_complete
from tests.simulated import EVENTS, EVERYTHING, GRID, RATES, agreement

LEVEL = 0.001
TREES = 20_000
KEY = jax.random.key(0)

ALONE = {"no events": {}} | EVENTS
CASES = {name: RATES | GRID | events for name, events in ALONE.items()} | {
    "all": EVERYTHING,
    "all, stem": EVERYTHING | {"start": "stem"},
    "all, none": EVERYTHING | {"condition": "none"},
    "all, survival": EVERYTHING | {"condition": "survival"},
    "all, sampled and extant": EVERYTHING | {"condition": "sampled_and_extant"},
    "all but bursts, 4 tips": EVERYTHING | {"condition": "tips", "extant_tips": 4, "burst": 0},
    "all, rho = 0": EVERYTHING | {"rho": 0.0},
}


@cache
def draws(case):
    process = EpisodicBirthDeath(**CASES[case])
    return process.sample(KEY, (TREES,)), simulate_complete(process, (TREES,)).prune()


def corrected(z):
    return min(1, 2 * stats.norm.sf(np.abs(z).max()) * np.size(z))


def fates(events, scored):
    """z-scores of how often a lineage leaves no sample, and one extant tip alone, at ten ages."""
    clades, ages = 100_000, np.arange(1, 11) / 10
    design = {"birth": 1, "death": 0.9, "breaks": [0.25, 0.5, 0.75], "start": "stem"}
    design |= {"condition": "none"}
    observed = []
    for seed, age in enumerate(ages):
        process = EpisodicBirthDeath(**design, **events, age=age)
        kinds = simulate_complete(process, (clades,), seed=seed).prune().kinds
        observed.append([np.mean(kinds[:, 0] == kind) for kind in (0, 2)])
    lone = Tree(np.zeros((2, 1)), np.full((2, 1), -1), np.array([[0], [2]]), np.ones(2))
    expected = np.exp(EpisodicBirthDeath(**design, **scored, age=ages[:, None]).log_prob(lone))
    return (observed - expected) / np.sqrt(expected * (1 - expected) / clades)


THESIS = {
    "serial sampling": {"sampling": 0.1},
    "mass extinction": {"mass_extinction": [0, 0.5, 0]},
    "burst": {"burst": [0, 0, 0.3]},
    "mass sampling": {"mass_sampling": [0.2, 0, 0]},
}
THESIS["all"] = {name: v for event in THESIS.values() for name, v in event.items()}


@pytest.mark.parametrize("events", THESIS)
def test_forward_simulation_gives_e_and_d(events):
    """The design of Magee (2021), A.15."""
    z = fates(THESIS[events], THESIS[events])
    print(f"\nE and D, {events}: largest |z| {np.abs(z).max():.2f}, p = {corrected(z):.3f}")
    assert corrected(z) > LEVEL


def test_e_and_d_catch_a_wrong_burst():
    z = fates(THESIS["all"], THESIS["all"] | {"burst": [0, 0, 0.25]})
    print(f"\nE and D, burst 0.25 for 0.3: largest |z| {np.abs(z).max():.1f}")
    assert corrected(z) < LEVEL


@pytest.mark.parametrize("case", CASES)
def test_the_simulators_agree(case):
    p = agreement(*draws(case))
    print(f"\nagreement, {case}: p = {p:.3f}")
    assert p > LEVEL


def test_agreement_catches_a_wrong_condition():
    assert agreement(draws("all, survival")[0], draws("all, sampled and extant")[1]) < LEVEL


FREE = ["birth", "death", "sampling", "removal", "rho"]
FREE += ["mass_extinction", "burst", "mass_sampling", "mass_removal"]
ROOM = 256


@cache
def scorer(start, condition, diversified_from, names):
    """The gradient of each tree's log density in the logs of the named arguments."""

    def log_density(logs, values, tree):
        scaled = {name: values[name] * jax.numpy.exp(logs[name]) for name in names}
        options = {"start": start, "condition": condition, "diversified_from": diversified_from}
        return EpisodicBirthDeath(**scaled, **GRID, **options).log_prob(tree)

    def each(values, trees):
        logs = {name: np.zeros(np.shape(value)) for name, value in values.items()}
        return jax.lax.map(lambda tree: jax.grad(log_density)(logs, values, tree), trees)

    return jax.jit(each)


def mean_score(arguments, trees, names=None):
    """z-scores of the mean score. Absent events enter as zeros, so that cases share a compile."""
    condition = arguments.get("condition", "sampled")
    names = names or tuple(name for name in FREE if (name, condition) != ("burst", "tips"))
    values = {name: arguments.get(name, 0) + np.zeros(np.shape(EVERYTHING[name])) for name in names}
    score = scorer(
        arguments.get("start", "crown"), condition, arguments.get("diversified_from"), names
    )
    assert not trees.kinds[:, ROOM:].any()
    nodes = [a[:, :ROOM] for a in (trees.ages, trees.parents, trees.kinds)]
    padded = [np.pad(a, [(0, 0), (0, ROOM - a.shape[1])]) for a in nodes]
    scores = score(values, Tree(*padded, trees.origin, trees.tolerance, trees.overflow))
    scores = np.hstack([np.reshape(part, (TREES, -1)) for part in scores.values()])
    assert np.isfinite(scores).all()
    # Where an argument has no effect, its score is rounding alone.
    scores = scores[:, scores.std(0) > 1e-9]
    return scores.mean(0) / scores.std(0) * np.sqrt(TREES)


@pytest.mark.parametrize("case", CASES)
def test_the_mean_score_is_zero(case):
    direct, forward = (mean_score(CASES[case], trees) for trees in draws(case))
    if case in ALONE:
        # These are cheap to run forwards, so the test can be sharper.
        process = EpisodicBirthDeath(**CASES[case])
        for seed in range(1, 5):
            trees = simulate_complete(process, (TREES,), seed=seed).prune()
            forward += mean_score(CASES[case], trees)
        forward /= np.sqrt(5)
    print(
        f"\nscore, {case}: {direct.size} arguments, "
        f"direct p = {corrected(direct):.3f}, forward p = {corrected(forward):.3f}"
    )
    assert min(corrected(direct), corrected(forward)) > LEVEL


def test_the_mean_score_is_zero_under_diversified_sampling():
    arguments = RATES | GRID | EVENTS["mass extinction"] | {"rho": 1, "condition": "tips"}
    arguments |= {"extant_tips": 6, "diversified_from": 15}
    trees = EpisodicBirthDeath(**arguments).sample(KEY, (TREES,))
    z = mean_score(arguments, trees, ("birth", "death", "mass_extinction"))
    print(f"\nscore, 6 diversified tips of 15: {z.size} arguments, direct p = {corrected(z):.3f}")
    assert corrected(z) > LEVEL


def test_the_score_catches_a_wrong_condition():
    z = mean_score(CASES["all, survival"], draws("all, sampled and extant")[0])
    print(f"\nscore, wrong condition: largest |z| {np.abs(z).max():.1f}")
    assert corrected(z) < LEVEL
