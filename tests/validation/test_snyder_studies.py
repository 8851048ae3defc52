"""The simulation studies in figures 1 and 3 of Parag and Pybus (2018)."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbd
from jaxbd.diagnostics.pulled import on_epochs
from jaxbd.inference.many import BatchFitter
from jaxbd.inference.workers import Workers
from jaxbd.models.ready import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::jaxbd.ConvergenceWarning")

FIGURE_1_TREES, FIGURE_3_TREES = 100, 20
# The paper gives the priors. It puts the truth of its figure 2 at their middle, and so does this.
DEATH_SETTINGS = {
    "high": {"net": (0.01, 100), "turnover": (0.01, 0.99)},
    "low": {"net": (0.1, 2), "turnover": (0.01, 0.1)},
}


def constant_rates(net, turnover):
    return net / (1 - turnover), net * turnover / (1 - turnover)


def conditional_means(ranges, key):
    """The true birth and death rates, and their estimates from trees of 200 tips."""

    def model(tree):
        values = [numpyro.sample(name, dist.Uniform(*ends)) for name, ends in ranges.items()]
        process = jaxbd.EpisodicBirthDeath(*constant_rates(*values), age=tree.origin, start="stem")
        numpyro.sample("tree", process, obs=tree)

    net, turnover = map(np.mean, ranges.values())
    truth = constant_rates(net, turnover)
    given_tips = {"start": "unknown", "condition": "tips", "extant_tips": 200}
    trees = jaxbd.EpisodicBirthDeath(*truth, age=100 / net, **given_tips).sample(
        key, (FIGURE_1_TREES,)
    )
    estimates = []
    for tree in trees.unstack():
        found = jaxbd.snyder_filter(model, tree, grid=100)
        estimates.append(constant_rates(**found.means))
    return np.array(truth), np.array(estimates)


def test_figure_1():
    errors, biases = {}, {}
    for seed, (name, ranges) in enumerate(DEATH_SETTINGS.items()):
        truth, estimates = conditional_means(ranges, jax.random.key(seed))
        relative = estimates / truth - 1
        errors[name], biases[name] = 100 * np.mean(relative**2, 0), relative.mean(0)
        low, high = np.quantile(estimates, [0.05, 0.95], axis=0)
        spread = relative.std(0) / np.sqrt(len(relative))
        print(
            f"\n{name} death: truth {truth.round(4)}, 90% of estimates {low.round(4)} to "
            f"{high.round(4)}, % MMSE {errors[name].round(2)}, bias {biases[name].round(3)} ± "
            f"{spread.round(3)}",
            flush=True,
        )
        assert np.all((low < truth) & (truth < high))
        assert errors[name][1] > errors[name][0], "death is the harder rate"
    assert np.all(errors["low"] < errors["high"]), "less death, better estimates"
    assert biases["high"][1] < 0, "a high death rate is underestimated"


TRUTHS = {
    "speciation_decay": {"death": 1.0, "excess": 4.0, "decay": 1.0},
    "logistic": {"birth_slope": 0.2, "birth_offset": 1.0, "death_slope": 0.3, "death_offset": 2.0},
}
FIXED = {"speciation_decay": {}, "logistic": {"ceiling": 1.0}}
POINTS = {"speciation_decay": 20, "logistic": 15}
TIPS, OLDEST = 100, 100.0


def trees_of_100_tips(name, seed):
    """Their root's age is uniform beforehand, as in the paper's simulator, TESS."""
    values = TRUTHS[name] | FIXED[name]
    ages = (np.arange(400) + 0.5) / 400 * OLDEST
    cherry = jaxbd.Tree.from_branching_times([OLDEST])
    fine = jaxbd.ready_model(name).process(cherry, values)._parameters()
    # Rates run forwards from the root, so a younger tree has the oldest epochs of this one.
    widths = np.diff([0, *fine.breaks, OLDEST])
    lived = np.clip(np.cumsum(widths) - (OLDEST - ages[:, None]), 1e-30, widths)
    birth, death = (np.broadcast_to(rate, lived.shape) for rate in (fine.birth, fine.death))
    hazard = np.sum(on_epochs(lived, birth, death, 0 * lived, 1).speciation * lived, 1)
    log_single_tip = np.sum((birth - death) * lived, 1) - 2 * hazard
    chance = np.exp(2 * log_single_tip + (TIPS - 2) * np.log(-np.expm1(-hazard)))
    rng = np.random.default_rng(seed)
    roots = rng.choice(ages, FIGURE_3_TREES, p=chance / chance.sum())

    def draw(root, key):
        rates = [partial(rate_at, form, values, root) for form in FAMILIES[name][2:4]]
        given_tips = {"condition": "tips", "extant_tips": TIPS, "max_steps": 4096}
        return jaxbd.SmoothBirthDeath(*rates, age=root, **given_tips).sample(key)

    keys = jax.random.split(jax.random.key(seed), FIGURE_3_TREES)
    return jax.device_get(jax.jit(jax.vmap(draw))(roots, keys))


def rate_at(form, values, root, age):
    return form(values, root - age) if callable(form) else values[form]


@pytest.mark.parametrize("name", TRUTHS)
def test_figure_3(name):
    truth, trees = TRUTHS[name], trees_of_100_tips(name, 0)
    priors = {each: dist.Uniform(0.1 * value, 5 * value) for each, value in truth.items()}
    model = jaxbd.ready_model(name, priors=priors | FIXED[name])
    print(f"\n{name}: root ages {np.quantile(trees.root_age, [0, 0.5, 1])}", flush=True)
    filtered = [jaxbd.snyder_filter(model, tree, grid=POINTS[name]) for tree in trees.unstack()]
    print("filtered", flush=True)
    with Workers() as workers:
        fitter = BatchFitter(model, trees.unstack()[0], "collapsed", workers)
        draws, converged = fitter.fit(
            trees, np.random.default_rng(0), draws=100, max_iterations=1200
        )
    print(f"{converged.sum()} of {converged.size} chains converged")
    for each, value in truth.items():
        points = filtered[0].grid[each]
        pooled = np.mean([found.marginals[each] for found in filtered], 0)
        edges = points + (points[1] - points[0]) / 2
        distance = np.abs(
            np.cumsum(pooled) - stats.ecdf(draws[each].ravel()).cdf.evaluate(edges)
        ).max()
        means, errors = np.transpose(
            [(found.means[each], found.errors[each]) for found in filtered]
        )
        gap = np.sqrt(np.mean(((means - draws[each].mean(1)) / errors) ** 2))
        below = np.interp(value, [0.1 * value, *edges], [0, *np.cumsum(pooled)])
        print(
            f"{each}: truth {value} at quantile {below:.2f}; mean {means.mean():.3f} (filter), "
            f"{draws[each].mean():.3f} (MCMC); CDFs differ by {distance:.3f}; a tree's means by "
            f"{gap:.2f} SD"
        )
        assert distance < 0.05 and gap < 0.25
        assert 0.025 < below < 0.975
