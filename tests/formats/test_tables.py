import datetime

import numpy as np
import openpyxl
import pytest

from jaxbd import InputError, read_tree
from jaxbd.formats.ranges import read_age_ranges
from jaxbd.formats.tables import read_table

PLAIN = "taxon,age\nSão Paulo,1.5\nB,1234.25\nC,NA\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode() + "# Zürich".encode("cp1252"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\r\n\r\n,\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ",").encode("cp1252"),
        PLAIN.replace(",", ", ").replace("taxon", "# a, comment\n#TAXON"),
        "Ages of our taxa\nExported,2024-01-05\n\n" + PLAIN,
        "Ages, from the lab\n" + PLAIN,
        "sep=|\n" + PLAIN.replace(",", "|"),
        'taxon,age\n"Sa\u0303o_paulo","1,5"\nb,"1.234,25"\nC\n',
        'taxon,age\n"São Paulo",1.5\nB,"1,234.25"\nC,\n',
        "taxon\t\t\tage\nSão Paulo\t1.5\nB\t\t\t\t1234.25\nC\t\t?\n",
        '"age"\n"São Paulo" 1.5\n"B"   1234.25\n"C" NA\n',
    ],
)
def test_every_layout_gives_the_same_values(content, saved):
    table = read_table(saved(content))
    names, rows = table.rows_for(["C", "absent", "B", "São_Paulo"], [table.index("Age")])
    assert names == ["C", "B", "São_Paulo"]
    np.testing.assert_array_equal(rows.numbers("age"), [np.nan, 1234.25, 1.5])
    assert len(table.rows) == 3


def test_a_table_without_a_header_keeps_its_first_row(saved):
    assert read_table(saved("A\t1\nB\t2\n")).numbers("2").tolist() == [1, 2]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("data")
    rows = [["Title"], [], ["id", "date", "x"], [7, datetime.date(2019, 3, 4), 0.5], [8.0]]
    for row in [*rows, [9, "2019-03-XX", 2]]:
        sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert read_table(path).rows == [
        ["7", "2019-03-04", "0.5"],
        ["8", "", ""],
        ["9", "2019-03-XX", "2"],
    ]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="several sheets"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("taxon,age\n", "no rows"),
        ("taxon,age\nA,1,5\nB,2,5\n", "Line 2 has 3 cells"),
        ('taxon,age\nA,1\n"B,2\nC,3\n', "line 3 is never closed"),
        ("taxon,age\nA,old\nB,2\nC,3\n", "line 2: 'old'"),
        ("taxon\tage\nA\t1,234\nB\t2\n", "decimals or thousands"),
        ("taxon,age\nA,1\nA,2\n", "'A' has different values on lines 2, 3"),
        ("taxon,age\nX,1\n", "no column holds the tree's names"),
        ("taxon,size\nA,1\n", "no column 'age'"),
        (b"PK\3\4junk", "not a readable"),
    ],
)
def test_doubtful_tables_are_refused(content, message, saved):
    with pytest.raises(InputError, match=message):
        table = read_table(saved(content))
        table.rows_for(["A", "B"], [table.index("age")])[1].numbers("age")


FOSSILS = "(((A:1,F:0):1,B:2):1,C:0.5);"


@pytest.mark.parametrize("header", ["Taxon,Max age,Min age", "name,FAD,LAD", "name,from,to"])
def test_ranges_are_matched_to_fossils(header, saved):
    path = saved(f"{header}\nC,3.5,2\nA,0.7,0\nF,1.2,0.9\nother,1,5\n")
    ranges = read_age_ranges(path, read_tree(FOSSILS))
    assert ranges.youngest.tolist() == [3, 2, 0.9, 0, 0, 2]
    assert ranges.oldest.tolist() == [3, 2, 1.2, 0, 0, 3.5]


def test_fossils_without_a_range_or_outside_it_are_noted(saved):
    notes = read_age_ranges(saved("taxon,min,max\nC,1,2\n"), read_tree(FOSSILS)).notes
    assert "fixed at the tree's age: 'F'" in notes[1]
    assert "outside the range for 'C'" in notes[2]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("C,2.6,2.4", "'C' is reversed"),
        ("C,3.1,4", "'C' is older than its parent"),
        ("C,2,", "'C' lacks a bound"),
        ("A,60,70", "'A' extant.*--youngest-age"),
    ],
)
def test_impossible_ranges_name_the_taxon(row, message, saved):
    with pytest.raises(InputError, match=message):
        read_age_ranges(saved(f"taxon,min_age,max_age\n{row}\n"), read_tree(FOSSILS))
