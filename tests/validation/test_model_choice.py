"""Model choice on the agamids of Parag and Pybus (2018), and the evidence against exact values."""

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import jaxbd
from jaxbd.diagnostics.histories import histories, paradis_metric
from jaxbd.priors.scale import solve_zeta

RANGES = {
    "constant": {"birth": (0, 10), "death": (0, 1)},
    "spvar": {"initial_birth": (1, 100), "decay": (1, 25), "death": (1e-3, 0.01)},
    "exvar": {"birth": (0.01, 10), "rise": (0.01, 10), "final_death": (1e-3, 0.01)},
    "bothvar": {
        "initial_birth": (1, 100),
        "decay": (1, 25),
        "rise": (0.01, 1),
        "final_death": (1e-3, 0.01),
    },
}
MODELS = {
    name: jaxbd.ready_model(name, priors={p: dist.Uniform(*ends) for p, ends in ranges.items()})
    for name, ranges in RANGES.items()
}
# From LASER, as published with the paper's code. Its likelihood is ours times 68!.
LASER = {"constant": 283.463813, "spvar": 293.260019, "exvar": 283.462567, "bothvar": 293.260192}


@pytest.fixture(scope="module")
def agamids(shared):
    return jaxbd.read_tree(shared / "data/agamids/agamidsTree.txt")


def exact(name, tree):
    """Fine where the tree is informative, and coarse where the likelihood is flat."""
    informed = ("birth", "initial_birth", "decay")
    points = {p: 120 if p in informed else 40 if p == "death" else 4 for p in RANGES[name]}
    return jaxbd.snyder_filter(MODELS[name], tree, grid=points)


@pytest.mark.filterwarnings("ignore::jaxbd.ConvergenceWarning")
def test_spvar_wins_on_the_agamids(agamids):
    found = jaxbd.compare(MODELS, agamids, level=None)
    print(f"\n{found}")
    assert list(found.fits) == ["spvar", "bothvar", "constant", "exvar"]
    for name, fit in found.fits.items():
        theirs = LASER[name] - np.log(np.arange(1, 69)).sum()
        assert fit.maximum.log_likelihood == pytest.approx(theirs, abs=2e-3)
    metrics = {}
    for name, model in MODELS.items():
        means = jaxbd.snyder_filter(model, agamids, grid=20 if name == "bothvar" else 30).means
        at_means = histories(model, agamids, "tree", {p: np.array([x]) for p, x in means.items()})
        metrics[name] = paradis_metric(agamids, at_means.younger[0])
    print({name: round(metric / max(metrics.values()), 4) for name, metric in metrics.items()})
    # The tree is blind to extinction this small, so bothvar has spvar's shape, at a higher price.
    assert metrics["spvar"] == pytest.approx(min(metrics.values()), rel=0.01)
    assert min(metrics["constant"], metrics["exvar"]) > 10 * metrics["spvar"]


def test_the_filter_mcmc_and_maximum_likelihood_agree_on_the_agamids(agamids):
    filtered, top = exact("spvar", agamids), jaxbd.maximize(MODELS["spvar"], agamids)
    posterior = jaxbd.sample(MODELS["spvar"], agamids, draws=4000)["posterior"]
    peak = np.unravel_index(filtered.joint.argmax(), filtered.joint.shape)
    print()
    for (name, points), at in zip(filtered.grid.items(), peak, strict=True):
        draws = posterior[name].values
        error = float(np.squeeze(arviz.mcse(draws)))
        print(
            f"{name}: filter {filtered.means[name]:.5g} ± {filtered.errors[name]:.4g}, mode "
            f"{points[at]:.4g}; MCMC {draws.mean():.5g} ± {draws.std():.4g} (MCSE {error:.2g}); "
            f"maximum {top.estimates[name]:.5g} ± {top.standard_errors[name]:.4g}"
        )
        assert abs(draws.mean() - filtered.means[name]) < 4 * error
        assert draws.std() == pytest.approx(filtered.errors[name], rel=0.05)
        assert abs(points[at] - top.estimates[name]) <= points[1] - points[0]
    assert top.estimates["initial_birth"] == pytest.approx(27.5311, rel=1e-3)
    assert top.estimates["decay"] == pytest.approx(6.70334, rel=1e-3)


def check_errors(label, scores):
    """Differences from the exact value, in stated errors, should be standard normal."""
    scores, count = np.array(scores), len(scores)
    size = np.sqrt(np.mean(scores**2))
    print(f"{label}: mean {scores.mean():.2f}, RMS {size:.2f}, largest {np.abs(scores).max():.2f}")
    assert abs(scores.mean()) < 3.5 / np.sqrt(count) and 0.5 < size < 1.6


@pytest.mark.filterwarnings("ignore::jaxbd.ConvergenceWarning")
def test_the_evidence_is_within_its_error_of_the_filter(agamids):
    scores = []
    print()
    for name, model in MODELS.items():
        truth = exact(name, agamids).log_evidence
        estimates = [jaxbd.evidence(model, agamids, seed=len(scores) + at) for at in range(8)]
        scores += [(each.log_evidence - truth) / each.error for each in estimates]
        print(f"{name}: filter {truth:.4f}, first estimate {estimates[0]}", flush=True)
    check_errors("against the filter", scores)


@pytest.mark.parametrize("field", ["hsmrf", "gmrf"])
def test_the_evidence_of_a_small_field_is_that_of_simple_monte_carlo(field):
    """The field follows a covariate. Its prior is drawn here from the definition, in NumPy."""
    epochs, count, rng = 5, 1_000_000, np.random.default_rng(0)
    tree = jaxbd.EpisodicBirthDeath(
        [0.15, 0.5], 0.05, age=10.0, condition="tips", extant_tips=30
    ).sample(jax.random.key(0))
    priors = {"birth": dist.LogNormal(-1.5, 1.0), "death": dist.Exponential(10.0)}
    covariate = jaxbd.Covariate([0, 10], [0, 1])
    model = jaxbd.ready_model(
        "birth_exponential",
        priors=priors | {"fold": dist.LogNormal(0.0, 1.0)},
        covariate=covariate,
        field=field,
        epochs=epochs,
    )
    zeta = solve_zeta(np.log(2), (1.0,) * (epochs - 1), horseshoe=field == "hsmrf")
    steps = zeta * rng.standard_cauchy((count, 1)) * rng.standard_normal((count, epochs - 1))
    if field == "hsmrf":
        steps *= rng.standard_cauchy(steps.shape)
    steps += rng.standard_normal((count, 1)) / epochs
    with np.errstate(over="ignore"):
        births = np.exp(np.cumsum(np.hstack([rng.normal(-1.5, 1, (count, 1)), steps]), 1))

    def score(rates):
        return jaxbd.EpisodicBirthDeath(*rates, age=10.0).log_prob(tree)

    logs = np.asarray(jax.lax.map(score, (births, rng.exponential(0.1, count))))
    truth = logsumexp(logs) - np.log(count)
    own_error = np.exp(logs - truth).std() / np.sqrt(count)
    estimates = [jaxbd.evidence(model, tree, seed=seed) for seed in range(12)]
    print(f"\n{field}: simple Monte Carlo {truth:.3f} ± {own_error:.3f}, first {estimates[0]}")
    scores = [(each.log_evidence - truth) / np.hypot(each.error, own_error) for each in estimates]
    check_errors(field, scores)
