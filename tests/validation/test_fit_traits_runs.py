"""Whole runs of `jaxbd fit --traits` by MCMC and by ABC, on a tree whose trait does matter."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxbd
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.traits.run import run
from jaxbd.inference.result import load

RUNS = {
    "mcmc": {"hidden": 2, "chains": 2, "warmup": 100, "draws": 150},
    "abc": {"particles": 60, "generations": 24},
}


@pytest.mark.parametrize("method", RUNS)
def test_fit_traits_finds_the_faster_state(method, tmp_path):
    process = jaxbd.MultitypeBirthDeath.bisse([0.2, 1.0], 0, 0.15, tips=120, start="stem")
    (tree,) = process.sample(jax.random.key(0)).unstack()
    names = tuple(f"sp_{at}" * int(known.any()) for at, known in enumerate(tree.states))
    jaxbd.write_trees(replace(tree, names=names), tmp_path / "tree.tre")
    labels = np.array(["egg", "live"])[tree.states.argmax(1)]
    rows = [f"{name},{label}\n" for name, label in zip(names, labels, strict=True) if name]
    (tmp_path / "parity.csv").write_text("".join(rows))
    options = {"method": method, "death": "0", "no_comparison": True, **RUNS[method]}
    run(Flags(tmp_path / "tree.tre", traits=tmp_path / "parity.csv", **options), tmp_path)
    birth = load(tmp_path / "result.nc")["posterior"]["birth"]
    assert birth.sel(state="live").median() > birth.sel(state="egg").median()
    assert "Ancestral states" in (tmp_path / "report.html").read_text("utf-8")
