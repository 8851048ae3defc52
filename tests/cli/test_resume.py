import errno
import json
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbd
from jaxbd import ConvergenceWarning, InputError
from jaxbd.cli.resume import long_run
from jaxbd.formats import checkpoint
from jaxbd.inference.field_sampler import FieldSampler
from jaxbd.inference.run import Length
from jaxbd.inference.sample import sample_each


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    (tmp_path / "tree").write_text("(A:1,B:1);")

    def start(**flags):
        given = {"tree": tmp_path / "tree", "seed": 0, "resume": False, "overwrite": False}
        return long_run(tmp_path / "out", ["result.nc"], given | flags)

    return start


def fail_at(monkeypatch, owner, name, turn, error):
    """Also counts the calls."""
    calls, original = [], getattr(owner, name)

    def failing(*args, **options):
        calls.append(1)
        if len(calls) == turn:
            raise error
        return original(*args, **options)

    monkeypatch.setattr(owner, name, failing)
    return calls


def batch(kernel):
    def model(width):
        x = numpyro.sample("x", dist.Normal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(x**2, width))

    models = [lambda: model(5.0), lambda: model(0.3)]
    results = sample_each(models, Length(min_ess=700, warmup=100), chains=2, kernel=kernel)
    return [result["posterior"]["y"].values for result in results]


@pytest.mark.parametrize("fault", ["Ctrl-C", "full disk"])
def test_a_resumed_run_has_the_draws_of_an_unbroken_one(run, fault, monkeypatch, tmp_path):
    calls = fail_at(monkeypatch, FieldSampler, "draw", 0, None)
    unbroken, needed = batch("collapsed"), len(calls)
    assert unbroken[0].shape != unbroken[1].shape
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: 0.0)
    if fault == "Ctrl-C":
        fail_at(monkeypatch, FieldSampler, "draw", needed - 1, error := KeyboardInterrupt())
    else:
        fail_at(monkeypatch, np, "savez", 5, error := OSError(errno.ENOSPC, "No space left"))
    with pytest.raises(type(error)), run():
        batch("collapsed")
    calls.clear()
    with run(resume=True):
        resumed = batch("collapsed")
    assert 0 < len(calls) < needed
    for one, other in zip(unbroken, resumed, strict=True):
        np.testing.assert_array_equal(one, other)
    assert list(tmp_path.glob("out/.*")) == []


def test_a_resumed_abc_run_has_the_same_particles(run, monkeypatch):
    from jaxbd.inference.abc import fit

    def model():
        mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
        numpyro.sample("x", dist.Normal(mean, 1.0).expand([10]), obs=np.linspace(0, 2, 10))

    def particles():
        options = {"particles": 30, "generations": 4, "tolerances": {"x": 1.0}}
        return jaxbd.abc(model, statistics=lambda x: {"x": x}, **options)["posterior"][
            "mean"
        ].values

    unbroken = particles()
    calls = fail_at(monkeypatch, fit, "next_generation", 3, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt), run():
        particles()
    with run(resume=True):
        np.testing.assert_array_equal(particles(), unbroken)
    assert len(calls) == 5


def test_a_stage_that_is_not_run_again_repeats_its_warnings_and_random_numbers(run):
    def work(random, done):
        def compute():
            done.append(warnings.warn("doubt", ConvergenceWarning, stacklevel=1))
            return {"x": random.spawn(1)[0].normal(size=2), ("n", 1): np.float32(random.normal())}

        with pytest.warns(ConvergenceWarning, match="doubt"):
            return checkpoint.stage(compute, random), random.normal(), random.spawn(1)[0].normal()

    with pytest.raises(KeyboardInterrupt), run():
        first = work(np.random.default_rng(0), done := [])
        raise KeyboardInterrupt
    with run(resume=True):
        assert repr(work(np.random.default_rng(0), done)) == repr(first)
    assert len(done) == 1


def test_other_data_or_settings_are_refused_and_nothing_is_lost(run, tmp_path):
    with pytest.raises(KeyboardInterrupt), run():
        checkpoint.stage(lambda: 7)
        raise KeyboardInterrupt
    (other := tmp_path / "other").write_text("(A:2,B:2);")
    for flags, message in [
        ({}, "unfinished run. Pass --resume"),
        ({"resume": True, "seed": 1}, "had 0 for --seed"),
        ({"resume": True, "rho": "0.5"}, "had no --rho"),
        ({"resume": True, "tree": other}, "other data for the tree"),
    ]:
        with pytest.raises(InputError, match=message), run(**flags):
            pass
    with run(resume=True, tree=(tmp_path / "tree").rename(tmp_path / "moved")):
        assert checkpoint.stage(lambda: 8) == 7


def test_a_run_that_stored_nothing_can_simply_be_repeated(run):
    with pytest.raises(KeyboardInterrupt), run():
        raise KeyboardInterrupt
    with run(seed=1):
        assert checkpoint.stage(lambda: 8) == 8


@pytest.mark.parametrize("outline", [[2, None], [1, ["os:PathLike", None]], [1, ["array", "x"]]])
def test_a_stage_from_elsewhere_is_refused(outline, tmp_path):
    np.savez(tmp_path / "a-0.npz", outline=np.frombuffer(json.dumps(outline).encode(), np.uint8))
    with checkpoint.keeping(tmp_path / "a"), pytest.raises(InputError, match="Delete it"):
        checkpoint.stage(lambda: 7)
