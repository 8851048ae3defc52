import csv
import io
import json
import re
from html import unescape

import numpy as np
import pytest

from jaxbd.formats.atomic import write_atomically
from jaxbd.report.page import build_report
from tests.constructed import constructed, steps

NAME = "<script>alert('$x$')<"
DRAWS = steps(30, 0.1, 70, 0.4)


@pytest.fixture(scope="module")
def report():
    sizes = np.zeros((1000, 99))
    sizes[:, 65] = 0.9
    attrs = {"input_file": NAME, "notes": json.dumps([NAME]), "time_unit": NAME, "converged": 0}
    return build_report(
        constructed(birth=DRAWS, death=np.full(1000, 0.05), events=sizes, attrs=attrs)
    )


def test_the_page_is_self_contained_and_names_stay_text(report):
    page = report.files["report.html"]
    assert "<script" not in page
    assert f"<h1>Rates through time: {NAME}</h1>" in unescape(page)
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_the_page_says_what_the_terminal_says_and_warns_first(report):
    page = unescape(report.files["report.html"])
    assert all(line in page for line in report.verdict)
    assert page.index("did NOT converge") < page.index("Findings")


def test_the_tables_hold_the_quantiles_and_the_bounds(report):
    rates, events = (
        list(csv.DictReader(io.StringIO(report.files[name])))
        for name in ("rates.csv", "events.csv")
    )
    rows = {(row["rate"], int(row["epoch"])): row for row in rates}
    assert (rows["birth", 30]["age_young"], rows["birth", 30]["age_old"]) == ("30", "31")
    assert float(rows["birth", 30]["q95"]) == pytest.approx(np.quantile(DRAWS[:, 30], 0.95))
    assert float(rows["birth_minus_death", 0]["median"]) == pytest.approx(0.05, abs=0.001)
    assert rows["death", 0]["age_old"] == "100"
    assert [row["age"] for row in events if row["bound"] == "at_least"] == ["66"]


def test_the_pdf_has_fonts_that_journals_take(report):
    assert report.files["rates.pdf"].startswith(b"%PDF")
    assert b"Type3" not in report.files["rates.pdf"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    write_atomically(tmp_path / "a", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "a", "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}
