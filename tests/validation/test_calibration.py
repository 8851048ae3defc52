"""Simulation-based calibration of the simulator, the density and the kernels together."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd
from jaxbd.inference.kernels import events, kalman

SHORT_CHAINS = {"max_draws": 800}
"""Slow chains can only make a calibration fail, and these take a third of the time."""


def every_event(condition="survival"):
    """The design of Magee (2021), appendix A.16: four epochs, and one event of each kind."""
    net, death, sampling = (
        numpyro.sample(name, dist.LogNormal(np.log(median), 0.58).expand([4]).to_event(1))
        for name, median in {"net": 0.01, "death": 0.01, "sampling": 0.04}.items()
    )
    at_breaks = {
        name: numpyro.sample(name, dist.Beta(20.0, 2.0)) * place
        for name, place in zip(
            ("mass_sampling", "mass_extinction", "burst"), np.eye(3), strict=True
        )
    }
    process = jaxbd.EpisodicBirthDeath(
        net + death, death, sampling, age=67.69, condition=condition, **at_breaks
    )
    numpyro.sample("tree", process)


def birth_field(prior, epochs=20, **options):
    birth = prior("birth", epochs, start=dist.LogNormal(np.log(0.3), 0.3), **options)
    death = numpyro.sample("death", dist.Exponential(10.0))
    numpyro.sample("tree", jaxbd.EpisodicBirthDeath(birth, death, age=12.0, rho=0.7))


def fossils_with_mass_extinctions():
    birth, death, sampling = (
        numpyro.sample(name, dist.LogNormal(np.log(median), 0.3))
        for name, median in {"birth": 0.5, "death": 0.15, "sampling": 0.15}.items()
    )
    killed = jaxbd.mass_extinctions("mass_extinction", 9, expected=1.0, size=dist.Beta(6.0, 3.0))
    process = jaxbd.EpisodicBirthDeath(birth, death, sampling, age=8.0, mass_extinction=killed)
    numpyro.sample("tree", process)


def run(name, folder, model, **options):
    calibration = jaxbd.calibrate(model, **{"max_nodes": 64, "max_draws": 2400, **options})
    print(f"\n{name}\n{calibration}", flush=True)
    jaxbd.plot_calibration(calibration).savefig(folder / f"{name}.png", dpi=130)
    return calibration


@pytest.fixture
def folder(request):
    path = request.config.rootpath / "build" / "calibration"
    path.mkdir(parents=True, exist_ok=True)
    return path


@pytest.fixture
def planted(monkeypatch):
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


def test_every_event_is_calibrated(folder):
    assert run("every_event", folder, every_event, replicates=10_000).passed


@pytest.mark.parametrize("prior", [jaxbd.hsmrf, jaxbd.gmrf], ids=["hsmrf", "gmrf"])
def test_field_is_calibrated(prior, folder):
    assert run(
        prior.__name__, folder, partial(birth_field, prior), **SHORT_CHAINS, replicates=1000
    ).passed


def test_the_main_job_is_calibrated_in_float32(folder):
    options = {"replicates": 500, "precision": "float32", **SHORT_CHAINS}
    assert run("float32", folder, partial(birth_field, jaxbd.hsmrf), **options).passed


def test_mass_extinctions_are_calibrated(folder):
    assert run("mass_extinctions", folder, fossils_with_mass_extinctions, replicates=1000).passed


def test_a_wrong_condition_is_caught(folder):
    wrong = partial(every_event, condition="sampled")
    options = {"simulate_from": every_event, "replicates": 300}
    assert not run("wrong_condition", folder, wrong, **options).passed


def test_a_missing_hastings_term_is_caught(folder, planted):
    planted.setattr(kalman, "_proposal_over_prior", lambda value, low: 1 + 0 * value)
    model = partial(birth_field, jaxbd.hsmrf)
    assert not run("missing_hastings", folder, model, **SHORT_CHAINS, replicates=200).passed


def test_a_missing_slab_ratio_is_caught(folder, planted):
    planted.setattr(events, "_log_slab_over_proposal", lambda size, prior: 1 + 0 * size)
    options = {"replicates": 200}
    assert not run("missing_slab", folder, fossils_with_mass_extinctions, **options).passed
