import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbd import InputError, Tree, read_tree, write_trees
from jaxbd.formats.dates import calendar_day, parse_dates
from jaxbd.formats.forest import read_forest
from jaxbd.formats.timeline import find_timeline

MARCH_14 = (2019 + 72 / 365, 2019 + 73 / 365)
MARCH = (2019 + 59 / 365, 2019 + 90 / 365)
SPANS = {
    MARCH_14: "2019-03-14|2019/3/14|20190314|2019-03-14T09:30:00Z|14/03/2019|14.3.2019|3/14/2019|"
    "14 Mar 2019|14-MAR-19|Thursday, March 14th, 2019|2019-Mar-14|3/14/2019 12:00 AM",
    MARCH: "2019-03-XX|2019-03|2019-03-00|Mar 2019|03/2019|XX/03/2019|2019-03-??",
    (2019, 2020): "2019|2019-XX-XX",
    (2019.245, 2019.255): "2019.25|2019,25",
    (2020 + 365 / 366, 2021): "2020-12-31",
}


@pytest.mark.parametrize(
    ("text", "span"), [(text, span) for span, texts in SPANS.items() for text in texts.split("|")]
)
def test_spellings(text, span):
    dates = parse_dates({"A": text, "B": "NA", "C": "XXXX-XX-XX"})
    assert dates.names == ("A",)
    assert (*dates.earliest, *dates.latest) == pytest.approx(span, abs=1e-9, rel=0)


@given(st.dates(datetime.date(1600, 1, 1), datetime.date(2099, 1, 1)))
def test_a_day_comes_back_as_itself(day):
    for pattern, order in [("%F", None), ("%d/%m/%Y", "day-first"), ("%m/%d/%Y", "month-first")]:
        dates = parse_dates({"A": day.strftime(pattern)}, date_format=order)
        assert calendar_day(dates.earliest[0]) == calendar_day(dates.middle[0]) == day


@pytest.mark.parametrize(("witness", "month"), [("13/01/2019", 4), ("01/13/2019", 3)])
def test_one_date_settles_day_against_month_for_all(witness, month):
    assert calendar_day(parse_dates({"A": "03/04/2019", "B": witness}).middle[0]).month == month


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["03/04/2019", "2019-03-14"], "'A'.*--date-format"),
        (["14-03-17"], "--date-format"),
        (["13/04/2019", "04/13/2019"], "mix.*'A'.*'B'"),
        (["2019-02-30"], "'A', is not a date"),
        (["spring"], "'A', is not a date"),
        (["5", "0"], "age.*--date-format"),
        (["43538"], "count of days"),
    ],
)
def test_doubtful_dates_are_refused(texts, message):
    with pytest.raises(InputError, match=message):
        parse_dates(dict(zip("AB", texts, strict=False)))


def serial(a="A", b="B", c="C", unit=1):
    """Tips of ages 0, 0.5 and 1.25."""
    return f"(({a}:{unit},{b}:{0.5 * unit}):{unit},{c}:{0.75 * unit});"


@pytest.mark.parametrize(
    "labels",
    [
        ("s2041_2020.5", "s7_2020.0", "s1999_2019.25"),
        ("a/2020|2020-07-02|x", "b/2020|2020-01-01|y", "c/2019|2019-04-XX|z"),
        ("2020.5.RU.1999", "2020.0.UA.2006", "2019.25.UA.2001"),
        ("a|02/07/2020", "b|31/12/2019", "c"),
        ("a[&date=2020.50]", 'b[&x={1,2},date="2020-01-01"]', "c[&&NHX:date=2019.25]"),
    ],
)
def test_dates_from_labels_and_annotations(labels):
    text = serial(*labels)
    assert find_timeline(read_tree(text), source=text).present == pytest.approx(2020.5, abs=0.003)


def test_dates_from_a_table(saved):
    path = saved("Submitted;Collection date;Strain\n2021;2019,25;c\n2021;2020,50;a\n2021;;b\n")
    timeline = find_timeline(read_tree(serial(), youngest_age=1), table=path)
    assert timeline.present == pytest.approx(2021.5, abs=1e-9)
    assert "not checked: 'B'" in timeline.notes[-1]
    with pytest.raises(InputError, match="disagrees"):
        find_timeline(read_tree(serial()), table=path, date_column="submitted")


def test_whole_years_stand_as_written():
    assert find_timeline(read_tree("(a_2011:3,b_2009:1);")).present == 2011


def test_without_tip_dates_only_the_last_date_gives_a_timeline():
    assert find_timeline(read_tree(serial()), source=serial()) is None
    timeline = find_timeline(read_tree(serial(), youngest_age=1), last_date="2019-03-14")
    assert timeline.present == pytest.approx(sum(MARCH_14) / 2 + 1, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (serial("a_2020.50", "b_2020.00", "c_2019.35"), "'c_2019.35' at 2019.250.*tolerance"),
        (serial("a_2020.50", "b_2020.00", "c_2019.25", unit=365), "in days"),
        (serial("a_2020.50", "b_2020.00", "c_2019.25", unit=1e-3), "substitutions"),
        (serial("2020|02/07/2020", "2020|01/01/2020", "2019|02/04/2019"), "--date-format"),
    ],
)
def test_dates_that_disagree_with_the_tree(text, message):
    with pytest.raises(InputError, match=message):
        find_timeline(read_tree(text))


def test_the_tolerance_for_dates_can_be_widened():
    tree = read_tree(serial("a_2020.50", "b_2020.00", "c_2019.35"))
    assert find_timeline(tree, date_tolerance=0.2).present == pytest.approx(2020.5, abs=1e-9)


def test_a_forest_shares_its_start():
    forest = read_forest("(a:0.5);\n(b:1,c:1):1;\n(d:0,e:2):2;\nf:0;")
    assert [tree.ages.tolist() for tree in forest.trees] == [[3.5], [3, 2, 2], [2, 2, 0], [4]]
    assert {tree.origin for tree in forest.trees} == {4}
    assert [tree.num_serial for tree in forest.trees] == [1, 2, 2, 1]
    assert forest.present is None


def test_dates_place_introductions_that_start_at_different_times():
    text = "a_2019.50:0.5;\n(b_2021.00:1,c_2020.50:0.5):0.25;"
    forest = read_forest(text)
    assert forest.present == pytest.approx(2021, abs=1e-9)
    assert [tree.origin for tree in forest.trees] == pytest.approx([2, 1.25])
    with pytest.raises(InputError, match="disagrees"):
        read_forest(text, shared_start=True)


@pytest.mark.parametrize("text", ["a:0.5;(b:1,c:2):1;", "a_2019.50:0.5;b_2021.00:1;"])
def test_a_written_forest_keeps_its_time_axis(text):
    forest = read_forest(text)
    # A batch has no names, so no dates in them can help.
    again = read_forest(write_trees(Tree.stack(forest.trees)), allow="repeated-names")
    for before, after in zip(forest.trees, again.trees, strict=True):
        assert [after.origin, *after.ages] == pytest.approx([before.origin, *before.ages])


def test_a_forest_needs_root_edges_or_dates_and_distinct_names():
    with pytest.raises(InputError, match="cannot be placed"):
        read_forest("(a:1,b:2);(c:1,d:2):1;")
    with pytest.raises(InputError, match="called 'a'"):
        read_forest("(a:1,b:2):1;(a:1,b:3):1;")
