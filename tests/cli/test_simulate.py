import shutil
import subprocess

import dendropy
import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxbd import EpisodicBirthDeath, InputError, read_trees
from jaxbd.cli.main import app

FOSSILS = "--birth 1,2 --death 0.5 --sampling 0.5 --age 1.5 --start stem --trees 40 --seed 7"


def run(flags, *more):
    return CliRunner().invoke(app, ["simulate", *flags.split(), *more], catch_exceptions=False)


@pytest.fixture(scope="module", params=["newick", "nexus"])
def written(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("trees") / f"trees.{request.param}"
    run(FOSSILS, "--out", str(path))
    process = EpisodicBirthDeath([1, 2], 0.5, 0.5, age=1.5, start="stem")
    return path, request.param, process.sample(jax.random.key(7), (40,))


def test_the_file_holds_the_trees_that_python_draws(written):
    path, _, expected = written
    for tree, drawn in zip(read_trees(path), expected.unstack(), strict=True):
        np.testing.assert_allclose(np.sort(tree.ages), np.sort(drawn.ages), atol=1e-12)
        assert sorted(tree.kinds) == sorted(drawn.kinds)


def test_dendropy_reads_it(written):
    path, schema, expected = written
    trees = dendropy.TreeList.get(path=path, schema=schema)
    assert [len(t.leaf_nodes()) for t in trees] == list(expected.num_tips + expected.num_ancestors)


def test_ape_reads_it(written):
    path, schema, expected = written
    has_ape = shutil.which("Rscript") and not subprocess.call(["Rscript", "-e", "library(ape)"])
    if not has_ape:
        pytest.skip("R with ape is not installed")
    reader = {"newick": "read.tree", "nexus": "read.nexus"}[schema]
    count = "function(t) sum(!t$edge[,2] %in% t$edge[,1])"
    script = f"cat(sapply(unclass(ape::{reader}('{path}')), {count}))"
    tips = subprocess.check_output(["Rscript", "-e", script], text=True).split()
    assert list(map(int, tips)) == list(expected.num_tips + expected.num_ancestors)


def test_complete_trees_name_their_unsampled_tips():
    text = run("--birth 2 --death 1 --rho 0.5 --age 2 --extant-tips 5 --complete").stdout
    names = [
        leaf.taxon.label for leaf in dendropy.Tree.get(data=text, schema="newick").leaf_nodes()
    ]
    assert sorted(name for name in names if name[0] != "x") == ["t1", "t2", "t3", "t4", "t5"]
    assert "x1" in names


def test_draws_without_a_tree_are_reported():
    result = run("--birth 1 --death 1 --age 1 --condition none --trees 40")
    written = result.stdout.count(";")
    assert 0 < written < 40
    assert f"other {40 - written} draws left no tree" in result.stderr


def test_refusals(tmp_path):
    (existing := tmp_path / "old.tre").write_text("keep")
    for flags, message in [
        (["--out", str(existing)], "--overwrite"),
        (["--death", "1;2"], "--death takes numbers"),
        (["--format", "xml"], "newick or nexus"),
    ]:
        with pytest.raises(InputError, match=message):
            run("--birth 1 --age 1", *flags)
    assert existing.read_text() == "keep"
