"""`jaxbd fit --traits`. Whole runs by MCMC and ABC are in tests/validation."""

import csv
import io

import numpy as np
import pytest
import xarray as xr

import jaxbd
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.traits import choices
from jaxbd.cli.fit.traits.run import run
from jaxbd.inference.result import load
from jaxbd.report.traits import _comparison, build_report

TREE = "((((a:1,b:1):1,c:2):1,(d:0.5,e:0.5):2.5):1,((f:2,g:2):1.5,h:3.5):0.5);"
TABLE = "name,eggs\na,yes\nb,yes\nc,yes\nd,no\ne,yes\nf,no\ng,no\nz,no\n"


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "tree.tre").write_text(TREE)
    (tmp_path / "eggs.csv").write_text(TABLE)
    return lambda **given: Flags(tmp_path / "tree.tre", traits=tmp_path / "eggs.csv", **given)


def settings_of(flags):
    method = choices.choose_method(flags)
    return choices.make_settings(flags, choices.read(flags).tree, method, [])


def test_flags_by_state(flags):
    settings = settings_of(flags(rho="yes=0.5,no=1/4", root="Yes", forbid=["no,yes"], hidden=2))
    assert (settings.rho, settings.root, settings.changes) == ((0.25, 0.5), 1, ((1, 0),))
    assert settings_of(flags(rho="16")).rho == (0.5, 0.5)
    # The tip of unknown state is shared out.
    assert settings_of(flags(rho="no=24,yes=1")).rho == pytest.approx((1 / 7, 1))
    assert settings_of(flags(root="0.2,0.8")).root == (0.2, 0.8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"epochs": ["5"]}, "does not apply to --traits"),
        ({"method": "ml", "chains": 2}, "does not apply to --method ml"),
        ({"particles": 50}, "does not apply to --method mcmc"),
        ({"method": "mcem"}, "takes mcmc, ml, abc"),
        ({"method": "ml", "birth": "gamma(2,3)"}, "would ignore the prior"),
        ({"method": "abc"}, "1 tips have no single known state"),
        ({"method": "abc", "root": "fitzjohn"}, "simulated"),
        ({"rho": "yes=0.5"}, "a number for each state"),
        ({"rho": "4"}, "does not fit"),
        ({"rho": "0"}, "does not fit"),
        ({"root": "maybe"}, "not a state"),
        ({"forbid": ["no,yes", "yes,no"]}, "no state leads"),
        ({"forbid": ["no"]}, "FROM,TO"),
        ({"hidden": 0}, "1 or more"),
        ({"hidden": 9}, "limit is 24"),
        ({"sampling": "0.1"}, "samples from the past"),
        ({"start": "stem"}, "branch above its root"),
        ({"transition": "0"}, "above 0"),
    ],
)
def test_refusals(flags, given, message):
    with pytest.raises(jaxbd.InputError, match=message):
        settings_of(flags(**given))


def test_a_fit_by_maximum_likelihood(flags, tmp_path, capsys):
    run(flags(method="ml", death="0", transition="0.3", no_comparison=True), tmp_path)
    assert "not evidence that the trait matters" in capsys.readouterr().out
    assert (tmp_path / "unmatched.csv").read_text() == "name,only_in\nh,tree\nz,table\n"
    rows = list(csv.DictReader(io.StringIO(table := (tmp_path / "rates.csv").read_text())))
    births = np.array([float(row["estimate"]) for row in rows if row["rate"] == "birth"])

    states = dict(line.split(",") for line in TABLE.split()) | {"h": None}
    tree = jaxbd.read_tree(TREE).with_states(states)
    result = load(tmp_path / "result.nc")
    heights = [
        jaxbd.MultitypeBirthDeath.bisse(births + step, 0, 0.3, age=4.0).log_prob(tree)
        for step in np.array([[0, 0], [0.01, 0], [0, 0.01]])
    ]
    assert heights[0] == pytest.approx(result["posterior"].attrs["log_likelihood"])
    assert np.argmax(heights) == 0
    chances = result["ancestral_states"]["probability"]
    assert chances.sel(state="yes")[tree.names.index("a")] == pytest.approx(1)
    assert build_report(result).files["rates.csv"] == table


@pytest.mark.parametrize(
    ("aic", "words"),
    [
        ([100, 110, 120], ["associated with the trait", "10.0 below"]),
        ([100, 102, 101], ["No clear effect", "(constant)"]),
        ([100, 90, 130], ["No evidence", "10.0 above", "another cause", "--hidden 2"]),
    ],
)
def test_the_verdict_rests_on_the_best_trait_independent_model(aic, words):
    models = xr.Dataset(
        {"aic": ("model", np.array(aic, float)), "depends_on_trait": ("model", [1, 0, 0])},
        {"model": ["dependent", "hidden", "constant"]},
    )
    (line,) = _comparison(models, has_hidden=False)
    assert [word for word in words if word not in line] == []
