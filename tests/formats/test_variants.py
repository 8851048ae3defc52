"""Files as people, spreadsheets and other locales save them, and signs of an undated tree."""

import bz2
import gzip
import io
import tempfile
import tracemalloc
import zipfile
from types import SimpleNamespace

import dendropy
import numpy as np
import pytest

from jaxbd import InputError, read_tree, read_trees, write_trees
from jaxbd.formats import raw
from jaxbd.formats.curves import read_curve
from jaxbd.formats.dates import parse_dates
from jaxbd.formats.ranges import read_age_ranges
from jaxbd.formats.tables import read_table
from jaxbd.formats.timeline import find_timeline
from jaxbd.formats.tip_dates import dates_from_table
from jaxbd.formats.traits import read_traits

NEWICK = "((A:1.25,B:1.25):2,C:2.5):0.5;"
AGES = [3.25, 1.25, 0, 0, 0.75]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (f"Our tree (dated): final\n\n{NEWICK}", "above the tree: 'Our tree (dated): final'"),
        (f"# Exported: 2019\r#NEXUS\rbegin trees; tree a={NEWICK} end;", "above the tree"),
        (f"# RevBayes\nIteration\ttree\n0\t {NEWICK}\n", "above the tree"),
        (NEWICK.replace(".", ","), "decimal commas"),
        ("((1[&r=1,5]:1,25,'x:1,5':1,25e0):2,3:2,5[&a]):0,5;", "decimal commas"),
        (f"```newick\n{NEWICK}\n```\n", "Extant"),
        (bz2.compress(NEWICK.encode(), 1), "Extant"),
        (NEWICK.replace("A", "Ж").encode("cp1251"), "read as Windows-1252"),
    ],
)
def test_the_same_tree_with_a_note_on_what_was_assumed(content, note, saved):
    tree = read_tree(saved(content))
    assert (tree.ages.tolist(), tree.origin) == (AGES, 3.75)
    assert note in " ".join(tree.notes)


def test_whole_lengths_beside_numbered_tips_have_no_decimal_commas():
    assert read_tree("((1:1,2[&a]:1):1,3[&a]:2);").names == ("", "", "1", "2", "3")
    assert read_tree("('x:1,5,':1,B:1);").names[1] == "x:1,5,"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("((1:1,2):1,3:2);", "above '2' has no length"),
        ("A:1,B:1):1,\n(C:1,D:1);", "outside"),
        ("(A:1_0,B:10);", "'1_0' after 'A'"),
        ("id,age\n1,5\n2,3\n", "no tree"),
        ("age\nabout 5\n1.5\n3\n", "no tree"),
        (b"\x28\xb5\x2f\xfd\x04", "Zstandard"),
        (b"PK\3\4\x14", "zip archive"),
    ],
)
def test_what_might_be_misread_is_refused(content, message, saved):
    with pytest.raises(InputError, match=message):
        read_tree(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "5,5;1,5;3",
        "5,5 1,5 3",
        "5.5,1.5,3",
        "Warblers: run 2\n\nAge (Ma)\n5,5\n;\n1,5\n3\n",
        '"","x"\n"27",5.5\n"28",1.5\n"29",3\n',
        '"x"\n"27" 5.5\n"28" 1.5\n"29" 3\n',
    ],
)
def test_branching_times_in_any_layout(content, saved):
    assert read_tree(saved(content)).ages.tolist() == [5.5, 3, 1.5, 0, 0, 0, 0]


def test_an_open_file_is_unpacked_too():
    with tempfile.NamedTemporaryFile() as file:
        file.write(gzip.compress(NEWICK.encode()))
        file.seek(0)
        assert read_tree(file).ages.tolist() == AGES


def test_xml_is_read_in_the_encoding_that_it_declares(saved):
    tips = "".join(f'<clade branch_length="1"><name>{name}</name></clade>' for name in "Žč")
    text = '<?xml version="1.0" encoding="ISO-8859-2"?>'
    text += f"<phyloxml><phylogeny><clade>{tips}</clade></phylogeny></phyloxml>"
    assert read_tree(saved(text.encode("iso8859_2"))).names == ("", "Ž", "č")


@pytest.mark.parametrize(
    ("name", "page"),
    [
        *[("São_Tomé", page) for page in ("cp1252", "mac_roman", "cp850")],
        *[("Łódź", "cp1250"), ("Москва", "cp1251"), ("武汉", "gbk"), ("表札", "cp932")],
    ],
)
def test_the_trees_names_settle_a_tables_code_page(name, page, saved):
    tree = read_tree(f"((A:2,B:2):1,{name}:1);")
    rows = f"name;state;min;max;date\n{name};1;1,5;2,5;2017,5\nA;0;0;0;2019,5\n"
    path = saved(rows.encode(page))
    assert read_traits(read_table(path), tree).tree.states[-1].tolist() == [False, True]
    assert read_age_ranges(path, tree).youngest[-1] == 1.5
    dates = dates_from_table(path, [name])
    assert dates.middle == pytest.approx([2017.5])
    assert any("code page" in note for note in dates.notes) == (page != "cp1252")


def test_a_delimiter_at_the_end_of_each_line_adds_no_column(saved):
    curve = read_curve(saved("age,heat,\n0,1.5,\n2,２.５,\n"), None, None)
    assert curve.values.tolist() == [1.5, 2.5]


def test_states_are_one_in_any_unicode_form_and_refused_if_nearly_alike(saved):
    tree = read_tree(NEWICK)
    table = read_table(saved("name,state\nA,é\nB,e\u0301\nC,x\n"))
    assert read_traits(table, tree).tree.state_names == ("x", "é")
    with pytest.raises(InputError, match="in one way"):
        read_traits(read_table(saved("name,state\nA,no\nB,no.\nC,x\n")), tree)


@pytest.mark.parametrize(
    ("text", "date_format", "year"),
    [
        ("20190702", "day-first", 2019.5),
        ("2.019250e+03", None, 2019.25),
        ("２０１９．５", None, 2019.5),
    ],
)
def test_dates_as_programs_write_them(text, date_format, year):
    assert parse_dates({"A": text}, date_format=date_format).middle == pytest.approx([year])


@pytest.mark.parametrize("idle", [{"date_column": "date"}, {"date_tolerance": 1.0}])
def test_options_for_tip_dates_are_refused_beside_a_last_date(idle):
    with pytest.raises(InputError, match="no tip date is read"):
        find_timeline(read_tree(NEWICK), last_date="2020", **idle)


def test_a_youngest_age_that_would_round_the_tree_away_is_refused():
    assert np.ptp(read_tree(NEWICK, youngest_age=4e8).ages) == 3.25
    with pytest.raises(InputError, match=r"--youngest-age.*unit"):
        read_tree(NEWICK, youngest_age=1e20)


def supported(first, second, height=0.02):
    return f"((A:0.012,B:0.034){first}:0.01,(C:0.021,D:0.055){second}:{height});"


UNIT_LADDER = "(" * 9 + "a:1" + "".join(f",t{at}:1):1" for at in range(9))


@pytest.mark.parametrize(
    ("source", "sign"),
    [
        (supported(95, 100), "support values"),
        (supported("88.5/97", "100/100"), "support values"),
        ("[&R]" + supported(0.98, 1), "support values"),
        (UNIT_LADDER + ";", "every branch has length 1"),
    ],
)
def test_a_rooted_tree_with_signs_of_no_dates_is_refused_unless_allowed(source, sign):
    with pytest.raises(InputError, match=f"{sign}.*--allow undated"):
        read_tree(source)
    tree = read_tree(source, allow="undated")
    assert read_tree(write_trees(tree)).ages == pytest.approx(tree.ages)


@pytest.mark.parametrize(
    "text", [supported(5, 6), supported(95, 100, height=20), supported("", "")]
)
def test_serial_numbers_and_tall_trees_are_no_such_sign(text):
    assert read_tree(text).num_serial == 4


def ete_node(name, dist, *children, **annotations):
    return SimpleNamespace(name=name, dist=dist, children=children, **annotations)


def test_foreign_trees_keep_the_signs_that_their_files_had():
    # Version 3 of ete gives each branch of ((A,B),C) the length 1.
    cherry = ete_node("", 1.0, ete_node("A", 1.0), ete_node("B", 1.0))
    with pytest.raises(InputError, match="every branch has length 1"):
        read_tree(ete_node("", 0.0, cherry, ete_node("C", 1.0)))
    with pytest.raises(InputError, match=r"\[&U\]"):
        read_tree(dendropy.Tree.get(data=f"[&U] {supported('', '')}", schema="newick"))
    # Where nodes are dated, a tip of length 0 is no sampled ancestor.
    tips = ete_node("A", 0.0), ete_node("B", 2.0)
    assert read_tree(ete_node("", 0.0, *tips)).num_ancestors == 1
    for dated in ({"date": "2019"}, {"props": {"date": "2019"}}):
        below = [ete_node(tip.name, tip.dist, **dated) for tip in tips]
        assert read_tree(ete_node("", 0.0, *below, **dated)).num_ancestors == 0


def test_biopython_keeps_dates_and_ancestors():
    phylo = pytest.importorskip("Bio.Phylo")
    for text, ancestors in [("(A:0,B:2)[&date=2019];", 0), ("((A:1)F:1,B:3);", 1)]:
        nexus = io.StringIO(f"#NEXUS\nbegin trees; tree a = [&R] {text} end;")
        for tree in (phylo.read(io.StringIO(text), "newick"), phylo.read(nexus, "nexus")):
            assert read_tree(tree).num_ancestors == ancestors


@pytest.mark.parametrize(
    ("units", "flags", "message"), [("uncalibrated", 1, "Date it"), ("years", 0, "Simplify")]
)
def test_tskit_trees_need_times_and_samples_at_every_tip(units, flags, message):
    tables = pytest.importorskip("tskit").TableCollection(1)
    tables.time_units = units
    tables.nodes.set_columns(flags=np.uint32([1, flags, 0]), time=[0, 1, 2])
    tables.edges.add_row(0, 1, 2, 0)
    tables.edges.add_row(0, 1, 2, 1)
    with pytest.raises(InputError, match=message):
        read_tree(tables.tree_sequence())


@pytest.mark.parametrize(
    "text",
    [
        "(" + "'a'[&b={1,2}]:1," * 20_000 + "b:1);",
        "(" * 300_000,
        "1.5\n" * 60_000,
        "1.5, " * 60_000,
        "<phyloxml><phylogeny>" + "<clade/>" * 30_000 + "</phylogeny></phyloxml>",
        '{"tree": {"children": [' + '{"node_attrs":{}},' * 20_000 + "{}]}}",
    ],
    ids=lambda text: text[:6],
)
def test_too_many_tips_are_refused_before_any_is_built(text, monkeypatch, saved):
    monkeypatch.setattr(raw, "MAX_TIPS", 1000)
    path = saved(text)
    monkeypatch.setattr("jaxbd.formats.text._CHUNK", 4096)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit of 1,000 tips"):
            read_trees(path)
        assert tracemalloc.get_traced_memory()[1] < 6 * len(text)
    finally:
        tracemalloc.stop()


def test_commas_in_comments_do_not_count_as_tips(monkeypatch):
    monkeypatch.setattr(raw, "MAX_TIPS", 2)
    assert read_tree("(A[&range={1,2,3}]:1,'B,(((C':1);").num_tips == 2


@pytest.mark.parametrize(
    "declaration",
    [
        '<!DOCTYPE phyloxml [<!ENTITY a SYSTEM "{secret}">]>',
        '<!DOCTYPE phyloxml [<!ENTITY % p SYSTEM "{dtd}"> %p;]>',
        '<!DOCTYPE phyloxml SYSTEM "{dtd}">',
    ],
)
def test_entities_are_never_fetched(declaration, saved):
    files = {"secret": saved("x", "secret"), "dtd": saved('<!ENTITY a "x">', "dtd")}
    tips = '<clade branch_length="1"><name>&a;</name></clade><clade branch_length="1"/>'
    text = f"<phyloxml><phylogeny><clade>{tips}</clade></phylogeny></phyloxml>"
    with pytest.raises(InputError, match="entities"):
        read_tree(declaration.format(**{key: at.as_uri() for key, at in files.items()}) + text)


def test_a_workbook_with_entities_is_refused(saved):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        # The declaration straddles two of the blocks in which a part is searched.
        archive.writestr("xl/sharedStrings.xml", " " * (2**20 - 4) + '<!ENTITY a "b">')
    with pytest.raises(InputError, match="entities"):
        read_table(saved(content.getvalue()))
