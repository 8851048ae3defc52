import csv

import pytest

from jaxbd import InputError
from jaxbd.cli.fit.diversity.choices import make_plan
from jaxbd.cli.fit.diversity.run import run
from jaxbd.cli.fit.flags import Flags
from jaxbd.inference.result import load
from jaxbd.report.diversity_fit import findings
from tests.distributions.test_diversity_dependent import CASES


@pytest.fixture
def times(tmp_path):
    path = tmp_path / "times.txt"
    path.write_text("\n".join(map(str, CASES[1]["branching_ages"])))
    return path


def test_branching_times_give_the_maximum_of_ddd(times, tmp_path, capsys):
    run(Flags(times, model="diversity", method="ml"), tmp_path)
    with (tmp_path / "estimates.csv").open() as file:
        estimates = [float(row["estimate"]) for row in csv.DictReader(file)]
    peer, result = CASES[1]["maximum"], load(tmp_path / "result.nc")
    assert estimates == pytest.approx([peer["lambda0"], peer["mu"], peer["K"]], rel=1e-3)
    assert float(result["posterior"]["log_likelihood"]) == pytest.approx(
        peer["log_likelihood"], abs=1e-5
    )
    assert capsys.readouterr().out.splitlines() == findings(result)
    assert "--bootstrap" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with (tmp_path / "diversity.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(rows[at]["median"]) for at in (0, -1)] == [2, 27]
    assert all(float(row["q2.5"]) >= float(row["lineages"]) for row in rows)


def test_flags_reach_the_model(times):
    flags = {"start": "stem", "stem_length": "2", "missing": 3, "acts_on": "death", "death": "0.1"}
    plan = make_plan(Flags(times, model="diversity", **flags))
    process = plan.model.process(plan.tree, {"birth": 1.0, "capacity": 30.0})
    assert (process.start, process.age, process.missing) == ("stem", 14, 3)
    assert (process.acts_on, process.death, process.condition) == ("death", 0.1, "sampled")
    assert make_plan(Flags(times, model="diversity", rho="54")).model.options["rho"] == 0.5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"epochs": ["10"]}, "--epochs does not apply"),
        ({"method": "ml", "chains": 2}, "--chains does not apply"),
        ({"method": "abc"}, "--method takes"),
        ({"missing": 2, "rho": "0.9"}, "Give one"),
        ({"missing": -1}, "whole number"),
        ({"dependence": "phylodiversity"}, "Add --method mcem"),
        ({"method": "mcem", "condition": "survival"}, "cannot condition"),
        ({"method": "mcem", "birth": "gamma(2, 1)"}, "no priors"),
        ({"method": "mcem", "bootstrap": 99}, "exact likelihood"),
        ({"bootstrap": 5}, "19 or more"),
        ({"bootstrap": 99, "capacity": "30"}, "Fix neither"),
        ({"bootstrap": 99, "condition": "none"}, "conditioned"),
        ({"birth": "1", "death": "2"}, "death is above birth"),
        ({"dependence": "power", "death": "0"}, "positive death"),
        ({"start": "stem"}, "--stem-length"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_fit(times, flags, cause):
    with pytest.raises(InputError, match=cause):
        make_plan(Flags(times, model="diversity", **flags))
