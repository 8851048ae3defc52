"""Whole runs. Fits of one shape share their compiled code through a temporary cache."""

import hashlib
import json
import os
import re
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
from numpyro import handlers

from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.run import fit
from jaxbd.diagnostics.changes import find_changes
from jaxbd.diagnostics.stored import stored_model
from jaxbd.inference.result import load
from jaxbd.report.page import build_report

EXAMPLE = files("jaxbd") / "examples" / "sim200.tre"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("fit")


def jaxbd_fit(home, *arguments, python=()):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, *python, "-m", "jaxbd", "fit", *map(str, arguments)],
        env=environment | {"XDG_CACHE_HOME": str(home / "cache")},
        capture_output=True,
        encoding="utf-8",
    )


@pytest.fixture(scope="module")
def example(home):
    (home / "out").mkdir()
    (home / "out" / "events.csv").write_text("from an older fit")
    run = jaxbd_fit(home, EXAMPLE, "--rho", 1, "--out", home / "out", "--overwrite")
    assert run.returncode == 0, run.stderr
    return run


def test_the_example_has_its_fourfold_fall_at_age_50(home, example):
    assert "The speciation rate fell" in example.stdout
    assert "The chains converged" in example.stdout
    (change,) = find_changes(load(home / "out" / "result.nc")).clear
    assert change.age_young <= 50 <= change.age_old
    assert change.age == pytest.approx(50, abs=3)
    assert change.fold_interval[0] < 4 < change.fold_interval[1]


def test_the_folder_holds_this_fit_alone_and_the_code_is_cached(home, example):
    names = {path.name for path in (home / "out").iterdir()}
    assert names == {"result.nc", "rates.csv", "rates.pdf", "pulled_rates.csv", "report.html"}
    assert any((home / "cache" / "jaxbd").iterdir())


def test_the_result_records_its_input_and_rebuilds_its_model(home, example):
    result = load(home / "out" / "result.nc")
    attrs = result["posterior"].attrs
    assert attrs["input_sha256"] == hashlib.sha256(EXAMPLE.read_bytes()).hexdigest()
    assert {"jaxbd", "jax", "numpyro"} <= json.loads(attrs["versions"]).keys()
    model, arguments = stored_model(result)
    draw = {name: each.values[0, 0] for name, each in result["posterior"].data_vars.items()}
    birth = draw.pop("birth")
    site = handlers.trace(handlers.substitute(model, draw)).get_trace(*arguments)["tree"]
    np.testing.assert_allclose(site["fn"].birth, birth)


@pytest.mark.slow
def test_another_unit_of_time_only_rescales_the_answer(home, example):
    text = re.sub(r"(?<=:)[\d.e-]+", lambda m: repr(float(m[0]) * 1e6), EXAMPLE.read_text())
    (home / "years.tre").write_text(text)
    jaxbd_fit(home, home / "years.tre", "--out", home / "years")
    usual, years = (load(home / name / "result.nc")["posterior"] for name in ("out", "years"))
    np.testing.assert_allclose(years["age"], 1e6 * usual["age"])
    for name in ("birth", "death"):
        # The median of one run must sit in the middle of the other: 0.12 is 3.4 standard errors.
        below = (1e6 * years[name].values < np.median(usual[name], axis=(0, 1))).mean(axis=(0, 1))
        assert np.abs(below - 0.5).max() < 0.12


def test_help_and_a_bad_folder_are_answered_without_jax(home, example):
    (home / "file").touch()
    before = (home / "out" / "result.nc").read_bytes()
    for arguments, code, message in [
        (["--help"], 0, "mass-extinctions"),
        ([EXAMPLE, "--out", home / "out"], 1, "--overwrite"),
        ([EXAMPLE, "--out", home / "file" / "out"], 1, "Cannot write"),
    ]:
        run = jaxbd_fit(home, *arguments, python=["-X", "importtime"])
        assert run.returncode == code
        assert message in run.stdout + run.stderr
        assert not re.search(r"\| +(jax|numpy)$|Traceback", run.stderr, re.MULTILINE)
    assert (home / "out" / "result.nc").read_bytes() == before


@pytest.mark.slow
def test_pooled_epidemics_keep_each_rates_own_dates(tmp_path):
    trees = [f"((A_2020.0:2,B_2019.0:1):{n},C_2018.0:{n});" for n in (2, 3)]
    (tmp_path / "trees").write_text("\n".join(trees))
    flags = {"epidemic": True, "uninfectious_rate": "2", "epochs": ["5"], "trees": 2}
    result = fit(Flags(tmp_path / "trees", **flags, draws=10, warmup=20, chains=2, quiet=True))
    posterior = result["posterior"]
    assert posterior["reproduction_number"].shape == (4, 10, 5)
    np.testing.assert_allclose(posterior["year"], [2019.5, 2018.5, 2017.5, 2016.5, 2015.5])
    assert (posterior["origin"].values > [[4], [4], [5], [5]]).all()
    report = build_report(result)
    assert "did NOT converge" in report.verdict[-1]
    assert "not joint inference" in report.files["report.html"]
    assert re.search(r"\nsampling_proportion,0,0,2[.\d]*,", report.files["rates.csv"])
