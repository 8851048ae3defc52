"""The simulation study of Magee et al. (2020): how well each field recovers a known birth rate."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import split_gelman_rubin
from scipy import stats

import jaxbd
from jaxbd.inference.iteration import CHUNK
from jaxbd.inference.sample import make_sampler, prepare
from jaxbd.inference.workers import Workers

AGE, EPOCHS, DEATH = 100.0, 100, 0.01
# Table B.1 of Magee (2021): the old and the young birth rate, and the ages between which it falls.
SETTINGS = [
    (0.0540, 0.0540, 50, 50),
    *((0.0727, 0.0364, 50 - half, 50 + half) for half in (0, 12.5)),
    (0.0727, 0.0363, 25, 75),
    *((0.0726, 0.0363, 50 - half, 50 + half) for half in (37.5, 50)),
    (0.0570, 0.0285, 10, 10),
    (0.0603, 0.0301, 20, 20),
    (0.0639, 0.0320, 30, 30),
    (0.0681, 0.0340, 40, 40),
    (0.0780, 0.0390, 60, 60),
    *((0.0877, 0.0219, 50 - half, 50 + half) for half in (0, 12.5)),
    *((0.0876, 0.0219, 50 - half, 50 + half) for half in (25, 37.5)),
    (0.0875, 0.0219, 0, 100),
    (0.0586, 0.0146, 10, 10),
    (0.0639, 0.0160, 20, 20),
    (0.0703, 0.0176, 30, 30),
    (0.0781, 0.0195, 40, 40),
    (0.0999, 0.0250, 60, 60),
]
SETTING_OF_TREE = np.repeat(np.arange(len(SETTINGS)), [40] + [10] * (len(SETTINGS) - 1))
PRIORS = {"hsmrf": partial(jaxbd.hsmrf, zeta=0.0021), "gmrf": partial(jaxbd.gmrf, zeta=0.0094)}


def true_birth(setting, epochs):
    old, young, end, start = setting
    return np.interp((np.arange(epochs) + 0.5) * AGE / epochs, [end, start + 1e-9], [young, old])


def model(prior, tree):
    guess = np.log(max(tree.num_tips, 3) / 2) / AGE
    birth = prior("birth", EPOCHS, start=dist.LogNormal(np.log(guess), 1.17481))
    death = numpyro.sample("death", dist.Exponential(10.0))
    numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, death, age=AGE), obs=tree)


def short_chain(model, seed):
    """700 draws of the birth rate. `jaxbd.sample` would spend a third of its time judging them."""
    with Workers() as workers:
        target = prepare(model, "collapsed")[1]
        sampler = make_sampler("collapsed", [target], 1, np.random.default_rng(seed), workers)
        sampler.warm_up(250, lambda _: None)
        return np.concatenate([sampler.draw()[0].sites["birth"] for _ in range(700 // CHUNK)])


def measures(draws, truth):
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    variation, true_variation = (np.abs(np.diff(rate)).mean() for rate in (median, truth))
    return {
        "MAD": np.abs(median - truth).mean(),
        "MASV": variation,
        "RMASV": variation / true_variation if true_variation else np.nan,
        "fold": median[-1] / median[0],
        "precision": np.mean((high - low) / median),
    }


@pytest.fixture(scope="module")
def study():
    """For each prior and measure, a value for each tree."""
    births = np.array([true_birth(setting, 400) for setting in SETTINGS])[SETTING_OF_TREE]
    trees = jaxbd.EpisodicBirthDeath(births, DEATH, age=AGE).sample(jax.random.key(0)).unstack()
    found = {}
    for name, prior in PRIORS.items():
        rows, rhats = [], []
        for seed, (tree, i) in enumerate(zip(trees, SETTING_OF_TREE, strict=True)):
            draws = short_chain(partial(model, prior, tree), seed)
            rows.append(measures(draws, true_birth(SETTINGS[i], EPOCHS)))
            rhats.append(split_gelman_rubin(np.log(draws)[None]).max())
        print(f"\n{name}: split R-hat below 1.1 in {np.mean(np.array(rhats) < 1.1):.0%} of fits")
        found[name] = {measure: np.array([row[measure] for row in rows]) for measure in rows[0]}
    print("true fold, ages, then medians for hsmrf / gmrf:", *found["hsmrf"])
    for i, (old, young, end, start) in enumerate(SETTINGS):
        own = i == SETTING_OF_TREE
        cells = [" / ".join(f"{np.median(found[p][m][own]):.2g}" for p in PRIORS) for m in rows[0]]
        print(f"| {old / young:.0f} | {start:g} to {end:g} |", " | ".join(cells), "|")
    return found


def horseshoe_is_lower(study, measure, rows):
    difference = (study["hsmrf"][measure] - study["gmrf"][measure])[np.isin(SETTING_OF_TREE, rows)]
    p_value = stats.wilcoxon(difference, alternative="less").pvalue
    print(f"\n{measure}: lower under hsmrf in {np.mean(difference < 0):.0%}, p = {p_value:.1g}")
    return p_value < 0.01


def test_the_horseshoe_invents_less_change_in_a_constant_rate(study):
    assert horseshoe_is_lower(study, "MASV", [0])
    assert abs(np.log(np.median(study["hsmrf"]["fold"][SETTING_OF_TREE == 0]))) < 0.1


def test_the_horseshoe_is_closer_on_sharp_fourfold_shifts(study):
    sharp = [
        i for i, (old, young, end, start) in enumerate(SETTINGS) if end == start and old > 3 * young
    ]
    assert horseshoe_is_lower(study, "MAD", sharp)
    assert horseshoe_is_lower(study, "precision", sharp)
