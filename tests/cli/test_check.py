import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxbd import InputError, read_tree
from jaxbd.cli import cache
from jaxbd.cli.main import app
from jaxbd.diagnostics.pooling import pool
from jaxbd.inference.result import groups, load, save
from jaxbd.models.priors import Prior
from jaxbd.models.settings import Rate, Settings
from tests.constructed import constructed

TREES = ["((a:1,b:2):1,(c:2,d:3):1):1;", "((a:1,b:2.5):1,c:4):1;"]


@pytest.fixture(autouse=True)
def no_global_cache(monkeypatch):
    monkeypatch.setattr(cache, "keep_compiled_code", lambda: None)


def epidemic_fit(newick):
    """As `jaxbd fit --epidemic` stores one, with sampling since the oldest sample."""
    names = "reproduction_number", "uninfectious_rate", "sampling_proportion"
    rates = dict.fromkeys(names, Rate(Prior("beta", (1.0, 1.0)), "constant", (0.0, 4.0)))
    settings = Settings("epidemic", rates, rho=0, removal=1, start="stem", sampling_since=2 + 1e-7)
    draws = {name: np.random.default_rng(0).uniform(0.5, 0.9, 100) for name in names}
    return constructed(tree=read_tree(newick), attrs={"settings": settings.to_json()}, **draws)


def run(*arguments):
    return CliRunner().invoke(app, ["check", *map(str, arguments)], catch_exceptions=False)


def test_a_pool_of_epidemics_is_checked_and_reported(tmp_path):
    save(pool([epidemic_fit(newick) for newick in TREES]), tmp_path / "result.nc")
    assert "200 replicates" in run(tmp_path, "--draws", 200).stdout

    stored = groups(load(tmp_path / "result.nc"))
    assert stored["posterior"].sizes["chain"] == 4
    checks = stored["predictive_checks"].sel(site="tree")
    assert checks["observed"].sel(statistic="num_tips").values.tolist() == [4, 3]
    assert checks["simulated"].sel(statistic="max_sample_age").max() < 2.001
    table = pd.read_csv(tmp_path / "checks.csv", index_col="statistic")
    assert table.loc["num_tips", "replicates"] == 200
    assert "max_sample_age" not in table.index and "mean_sample_age" in table.index
    assert "Predictive checks" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "checks.pdf").read_bytes().startswith(b"%PDF")


def test_refusals_leave_the_folder_alone(tmp_path):
    with pytest.raises(InputError, match="no file"):
        run(tmp_path)
    save(constructed(birth=np.ones(4)), tmp_path / "result.nc")
    with pytest.raises(InputError, match="pass the model"):
        run(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]
