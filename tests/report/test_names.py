"""A name is shown as itself, and does nothing, wherever a report puts it."""

import csv
import io
import json
import re
from base64 import b64decode
from html import unescape
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxbd import read_tree
from jaxbd.formats.tables import read_table
from jaxbd.inference.result import from_groups
from jaxbd.report.tables import as_csv
from jaxbd.report.traits import build_report

NAMES = ["<script>", "=1+1", "a'b;c", "$x$", r"_a_b\$", "@x -->"]


def cells(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "'=1"])
def test_a_formula_is_marked_as_text(text):
    assert cells(as_csv([[text]])) == [[f"'{text}"]]


@pytest.mark.parametrize("text", ["-1.5", "+3", "-1e-05", "-inf", "-", "+", "a=1", "'a", "a\rb"])
def test_numbers_signs_and_other_text_are_left_alone(text):
    assert cells(as_csv([[text, -0.25]])) == [[text, "-0.25"]]


@given(st.lists(st.text("=+-@'\",;\r\n\t a1", min_size=1), min_size=1, max_size=3))
def test_any_row_comes_back_but_for_that_mark(row):
    (again,) = cells(as_csv([row]))
    assert all(cell in (text, f"'{text}") for cell, text in zip(again, row, strict=True))
    assert not any(cell.lstrip().startswith(("=", "@")) for cell in again)


@pytest.fixture(scope="module")
def report():
    """Of a fit with traits, the one analysis that shows both taxa and the user's labels."""
    tips = ",".join("'" + name.replace("'", "''") + "':1" for name in NAMES)
    tree, count = read_tree(f"({tips});"), len(NAMES)
    nodes = {"name": list(tree.names), "age": tree.ages, "parent": tree.parents}
    rates = {
        "rate": np.repeat(["birth", "death", "birth_minus_death", "transition"], count),
        "state": NAMES * 4,
        "hidden_class": [""] * 4 * count,
        **{
            name: np.full(4 * count, 1.0 + at)
            for at, name in enumerate(["low", "estimate", "high"])
        },
    }
    attrs = {"method": "ml", "input_file": NAMES[0], "time_unit": "$u$", "doubts": "[]"}
    attrs |= {"notes": json.dumps(NAMES), "trait_settings": json.dumps({"root": NAMES[0]})}
    parts = {
        "posterior": xr.Dataset({"x": (("chain", "draw"), [[0.0]])}, attrs=attrs),
        "rates": xr.Dataset({name: ("row", values) for name, values in rates.items()}),
        "ancestral_states": xr.Dataset(
            {"probability": (("node", "state"), np.full((len(tree.ages), count), 1 / count))},
            {"state": NAMES, **{name: ("node", values) for name, values in nodes.items()}},
        ),
        "unmatched": xr.Dataset({"name": ("taxon", NAMES)}),
    }
    # A user's own settings must not change how names are drawn. As text, they can be read back.
    with mpl.rc_context({"text.parse_math": False, "svg.fonttype": "none"}):
        return build_report(from_groups(parts)).files


def test_in_the_page(report):
    page = report["report.html"]
    assert "<script" not in page
    assert all(f"in state {name}" in unescape(page) for name in NAMES)


def test_in_the_plots(report):
    images = re.findall(r"base64,([^\"]+)", report["report.html"])
    for image, copies in zip(images, (4, 2), strict=True):
        drawn = [
            each.text for each in ElementTree.fromstring(b64decode(image)).iterfind(".//{*}text")
        ]
        assert [drawn.count(name) for name in NAMES] == [copies] * len(NAMES)
        assert any("$u$" in text for text in drawn)


def test_in_the_tables_which_read_back(report, tmp_path):
    marked = {"=1+1": "'=1+1", "@x -->": "'@x -->"}
    for file in ("rates.csv", "ancestral_states.csv", "unmatched.csv"):
        found = {cell for row in cells(report[file]) for cell in row}
        assert {marked.get(name, name) for name in NAMES} <= found
        assert not found & marked.keys()
    (path := tmp_path / "states.csv").write_text(report["ancestral_states.csv"])
    assert read_table(path).rows_for(NAMES, [0])[0] == NAMES
