"""The compressed form and its error guard."""

import jax
import numpy as np
import pytest

from jaxbd import EpisodicBirthDeath, Tree
from jaxbd.processes.arithmetic import Plain
from jaxbd.processes.episodic import flow
from jaxbd.processes.episodic.density import COMPRESSION_TOLERANCE, _sum_over, compression_error
from jaxbd.processes.episodic.quadrature import compress
from jaxbd.processes.episodic.tally import tally

AGE = 100.0


def large_tree(tips, seed=0, digits=12):
    ages = np.random.default_rng(seed).exponential(15, tips - 2) % AGE
    return Tree.from_branching_times(np.append(ages.round(digits).clip(0.01, 99), AGE))


def constant_rate_density(tree, birth, death):
    """Nee, May and Harvey (1994), unconditioned."""
    ages, net = tree.ages[tree.ages > 0], birth - death
    log_lineage = -net * ages - 2 * np.log((birth - death * np.exp(-net * ages)) / net)
    return log_lineage.sum() + log_lineage[0] + (len(ages) - 1) * np.log(birth)


@pytest.mark.parametrize("digits", [12, 0], ids=["distinct ages", "tied ages"])
@pytest.mark.parametrize("rates", [(0.1, 0.05), (0.5, 0.4), (3.0, 2.9), (40.0, 39.0)])
def test_the_value_is_right_whether_or_not_the_rule_suffices(rates, digits):
    tree = large_tree(12_000, digits=digits)
    value = EpisodicBirthDeath(*rates, age=AGE, condition="none").log_prob(tree)
    assert float(value) == pytest.approx(constant_rate_density(tree, *rates), abs=1e-6, rel=0)


@jax.jit
def _error_and_bound(parameters, placed):
    lineage = flow.lineage(flow.generator(parameters), flow.passage(parameters, Plain).young, Plain)
    exact, rule = (
        _sum_over(nodes, lineage, Plain) for nodes in (placed.nodes, placed.cells.points)
    )
    return abs(exact - rule), compression_error(lineage, placed.cells)


def test_the_bound_holds_and_is_not_idle():
    random, breaks = np.random.default_rng(1), np.arange(1, 10) * AGE / 10
    placed = compress(tally(large_tree(5000), breaks, crown=True), serial_tips=False, alone=True)
    found = []
    for _ in range(300):
        rates = np.exp(random.normal(random.uniform(-4, 1), 1, (3, 10)))
        process = EpisodicBirthDeath(*rates, age=AGE, rho=random.uniform())
        found.append(_error_and_bound(process._parameters(), placed))
    error, bound = np.array(found).T
    assert np.all(error <= bound + 1e-9)
    assert (error > COMPRESSION_TOLERANCE).sum() > 20
    assert (bound < COMPRESSION_TOLERANCE).sum() > 20


def test_the_rule_has_one_size_for_every_tree():
    breaks = np.arange(1, 100) * AGE / 100
    for tips in (3, 200, 100_000):
        placed = tally(large_tree(tips), breaks, crown=True)
        points = compress(placed, serial_tips=False, alone=True).cells.points
        assert points.weight.shape == (4, 160)
        assert points.weight.sum() == pytest.approx(tips - 2)


def test_a_batch_mixes_trusted_and_recomputed_values():
    tree, rates = large_tree(12_000), np.array([[0.1, 0.05], [40.0, 39.0]])

    def score(rates):
        return EpisodicBirthDeath(*rates, age=AGE, condition="none").log_prob(tree)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(rates)
    for (birth, death), value, slope in zip(rates, values, slopes, strict=True):
        assert float(value) == pytest.approx(constant_rate_density(tree, birth, death), abs=1e-6)
        ends = [constant_rate_density(tree, birth + step, death) for step in (1e-6, -1e-6)]
        assert float(slope[0]) == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-6)
