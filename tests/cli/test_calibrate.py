import csv

import pytest
from typer.testing import CliRunner

from jaxbd import InputError
from jaxbd.cli import cache
from jaxbd.cli.main import app

MODEL = """
import numpyro, numpyro.distributions as dist

def model():
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(3.0, 1.0))))

def needs(tree):
    pass
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "keep_compiled_code", lambda: None)
    (tmp_path / "mine.py").write_text(MODEL)
    return lambda *words: CliRunner().invoke(app, ["calibrate", *words], catch_exceptions=False)


def test_a_model_in_a_file(run, tmp_path):
    done = run("mine.py:model", "--observed", "count", "--replicates", "100")
    assert done.exit_code == 0
    assert done.output.startswith("Calibrated")
    with (tmp_path / "calibration" / "ranks.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), list(rows[0])) == (100, ["converged", "rate", "log_likelihood"])
    assert (tmp_path / "calibration" / "calibration.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match="--overwrite"):
        run("mine.py:model")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("mine.py", "mine.py:model"),
        ("mine.py:other", "no function 'other'"),
        ("mine.py:needs", "needs arguments"),
        ("nowhere", "no file"),
    ],
)
def test_a_model_that_cannot_be_loaded_is_named(run, source, message):
    with pytest.raises(InputError, match=message):
        run(source)
