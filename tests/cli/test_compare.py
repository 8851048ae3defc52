from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxbd
from jaxbd import InputError, read_tree
from jaxbd.cli.compare import run as running
from jaxbd.cli.main import app

TREE = Path(jaxbd.__file__).parent / "examples/sim200.tre"


@pytest.fixture(autouse=True)
def in_a_folder_with_tables(monkeypatch, tmp_path):
    monkeypatch.setattr(running, "keep_compiled_code", lambda: None)
    monkeypatch.chdir(tmp_path)
    Path("heat.csv").write_text("age,heat\n0,1\n48,1\n52,2\n52,2\n120,2\n")
    Path("short.csv").write_text("age,heat\n0,1\n60,2\n")
    Path("fossils.tre").write_text("((a:1,b:2):1,(c:2,d:2):1);")


def run(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)], catch_exceptions=False)


def test_a_covariate_that_drove_the_simulation_wins():
    """The tree's birth rate was four times as high before age 50."""
    models = ["--models", "yule,birth_exponential", "--prior", "birth_exponential.death=0.01"]
    printed = run(
        TREE, *models, "--covariate", "heat.csv", "--prior", "yule.birth=gamma(2,50)"
    ).stdout
    assert "By AIC, birth_exponential is best" in printed and "pulled rates" in printed
    folder = Path("sim200_compare")
    ranking = pd.read_csv(folder / "comparison.csv", index_col="model")
    assert ranking.loc["birth_exponential", "rank_aic":"rank_paradis"].tolist() == [1, 1, 1]

    tree = read_tree(TREE)
    births, length = int(tree.num_tips) - 2, tree.root_age + tree.ages[tree.kinds == 1].sum()
    yule = ranking.loc["yule"]
    assert yule["aic"] == pytest.approx(2 - 2 * births * (np.log(births / length) - 1))
    exact = (
        2 * np.log(50) + np.log(np.arange(2, births + 2)).sum() - (births + 2) * np.log(50 + length)
    )
    assert abs(yule["log_evidence"] - exact) < 4 * yule["evidence_error"]

    estimates = pd.read_csv(folder / "estimates.csv", index_col=["model", "parameter"])
    fold = estimates.loc["birth_exponential", "fold"]
    assert 1 < fold["lower"] < 4 < fold["upper"]
    rates = pd.read_csv(folder / "model_rates.csv", index_col="model").loc["birth_exponential"]
    assert rates["birth"].iloc[-1] / rates["birth"].iloc[0] == pytest.approx(fold["estimate"])
    page = (folder / "comparison.html").read_text("utf-8")
    assert "Gamma(concentration=2, rate=50)" in page and "--covariate heat.csv" in page
    assert (folder / "comparison.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match="--overwrite"):
        run(TREE)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--models yule", "two or more"),
        ("--models yule,spvars", "takes yule"),
        ("--models yule,birth_linear", "needs --covariate"),
        ("--models yule,spvar --covariate heat.csv", "would be ignored"),
        ("--covariate short.csv", "covers ages 0 to 60"),
        ("--covariate heat.csv --smooth -1", "must be positive"),
        ("--smooth 1", "needs --covariate"),
        ("--prior yule.decay=1", "yule: birth"),
        ("--prior decay=normal(0,1)", "cannot be negative"),
        ("--prior decay=gamma(1,1) --no-evidence", "would be ignored"),
        ("--models yule,constant --prior birth=1", "nothing to estimate"),
        ("--models yule,diversity --condition tips", "condition"),
        ("--rho 20", "too few"),
        ("--start stem", "root edge"),
        ("--root-edge", "needs --start stem"),
    ],
)
def test_refusals_leave_no_folder(flags, message):
    with pytest.raises(InputError, match=message):
        run(TREE, *flags.split())
    assert not Path("sim200_compare").exists()


def test_fossils_are_refused():
    with pytest.raises(InputError, match="living species"):
        run("fossils.tre")
