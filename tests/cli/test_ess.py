import csv

import dendropy
import pytest
from typer.testing import CliRunner

from jaxbd.cli.main import app
from jaxbd.errors import InputError
from tests.tree_walks import newick_chains


@pytest.fixture
def logs(tmp_path):
    paths = [tmp_path / "one.t", tmp_path / "two.t"]
    for path, chain in zip(paths, newick_chains(kept=200), strict=True):
        text = "\n".join(chain).replace("0", "'<script>'").replace("1", "'=2+$x$'")
        path.write_text(text + "\n(2,3")
    return [str(path) for path in paths]


def test_it_prints_a_table_and_a_verdict_and_writes_its_files(logs, tmp_path):
    out = tmp_path / "out"
    run = CliRunner().invoke(app, ["ess", *logs, "--out", str(out), "--method", "all"])
    assert run.exit_code == 0, run.exception
    assert "jump_distance_bootstrap" in run.stdout
    assert "Too few independent trees" in run.stdout
    assert "incomplete line" in run.stderr
    chains, splits = (
        list(csv.DictReader((out / f).read_text().splitlines())) for f in ("ess.csv", "splits.csv")
    )
    assert [row["trees"] for row in chains] == ["150", "150"]
    assert all(row["taxa"].startswith("{") for row in splits)
    assert all(
        float(r["chain1_low"]) <= float(r["chain1"]) <= float(r["chain1_high"]) for r in splits
    )
    tree = dendropy.Tree.get(path=out / "mcc.nex", schema="nexus")
    assert {"<script>", "=2+$x$"} < {taxon.label for taxon in tree.taxon_namespace}
    page = (out / "report.html").read_text()
    assert page.count("<img") == 3
    assert "<script" not in page


def test_a_chain_given_twice_is_refused(logs):
    with pytest.raises(InputError, match="given twice"):
        CliRunner().invoke(app, ["ess", logs[0], logs[0]], catch_exceptions=False)
