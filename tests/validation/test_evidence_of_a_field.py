import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd

AGES = np.array([10, 9.6, 9.1, 8.8, 8.2, 7.7, 7, 6.5, 5, 4, 1.5])
EPOCHS, ZETA = 8, 0.1


def test_the_evidence_of_a_small_field_is_that_of_simple_monte_carlo():
    def model(tree):
        birth = jaxbd.hsmrf("birth", EPOCHS, zeta=ZETA, start=dist.LogNormal(-2, 1))
        numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, 0, age=10), obs=tree)

    # Without extinction the density is each branching's rate, less the rates along the branches.
    random, draws, edges = np.random.default_rng(0), 2_000_000, np.linspace(0, 10, EPOCHS + 1)
    counts = np.histogram(AGES[1:], edges)[0]
    lengths = np.diff(np.minimum(np.append(10, AGES)[:, None], edges)).sum(0)
    scales = random.standard_cauchy((draws, 1)) * random.standard_cauchy((draws, EPOCHS - 1))
    steps = np.column_stack([random.normal(-2, 1, draws), random.normal(0, ZETA * np.abs(scales))])
    logs = steps.cumsum(1).clip(max=50)
    weights = np.exp(logs @ counts - np.exp(logs) @ lengths)
    simple, error = np.log(weights.mean()), weights.std() / weights.mean() / draws**0.5

    tree = jaxbd.Tree.from_branching_times(AGES)
    found = [jaxbd.evidence(model, tree, seed=seed) for seed in range(5)]
    print(f"simple Monte Carlo {simple:.3f} ± {error:.3f}", *found, found[-1].cpu_seconds, sep="\n")
    for each in found:
        assert each.log_evidence == pytest.approx(simple, abs=3.5 * np.hypot(error, each.error))
