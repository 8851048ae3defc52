from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxbd
from jaxbd.inference.result import from_groups
from jaxbd.report.citations import PAPERS
from tests.constructed import constructed, steps


def test_a_skyline_is_told_in_words_and_five_rows():
    result = constructed(birth=steps(30, 0.1, 70, 0.4, noise=0), death=np.full(1000, 0.05))
    summary = jaxbd.summarize(result)
    assert summary.findings[0].startswith("The birth rate fell 4-fold")
    assert [row[:2] for row in summary.table[1:]] == [
        ["birth[age 0.5]", "0.1"],
        ["birth[age 25.5]", "0.1"],
        ["birth[age 50.5]", "0.4"],
        ["birth[age 74.5]", "0.4"],
        ["birth[age 99.5]", "0.4"],
        ["death", "0.05"],
    ]
    assert "The chains converged" in str(summary) and "birth[age 99.5]" in str(summary)


def test_any_model_has_a_summary_and_its_names_stay_text():
    draws = np.arange(101.0)[None, :, None] + 1000 * np.arange(9)
    posterior = xr.Dataset({"<b>": (("chain", "draw", "k"), draws)})
    summary = jaxbd.summarize(from_groups({"posterior": posterior}))
    assert summary.table[1:3] == [
        ["<b>[0]", "50", "5", "95"],
        ["<b>[2]", "2,050", "2,000", "2,100"],
    ]
    assert "<td>&lt;b&gt;[8]</td>" in summary._repr_html_()


def test_a_result_without_draws_is_refused():
    with pytest.raises(jaxbd.InputError, match="no draws"):
        jaxbd.summarize(from_groups({"posterior": xr.Dataset()}))


def test_the_manual_lists_every_paper_that_a_report_cites():
    manual = (Path(__file__).parents[2] / "docs/citing.md").read_text("utf-8")
    assert [name for name, paper in PAPERS.items() if f"| {name} | {paper} |" not in manual] == []
