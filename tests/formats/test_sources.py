"""One tree in every syntax, and what is not a tree."""

import bz2
import contextlib
import gzip
import io
import lzma
from types import SimpleNamespace

import dendropy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbd import InputError, read_tree, read_trees
from jaxbd.formats import raw, text

NEWICK = "((A:1,São_1:1):2,C:2.5);"
SPELLINGS = {
    "newick": NEWICK,
    "loose": "[a; (comment)] (\r\n (A : 1e0, 'São_1'[x,y]:[&r={1,2}]1)100:2.0E+000,\n\"C\":2.5)",
    "wrapped": f'"{NEWICK}"\n',
    "paml": f" 3 1\n{NEWICK}",
    "trace": f"Iteration\tPosterior\ttree\n0\t-4.5\t{NEWICK}\n",
    "translate": """#nexus [it's; here]
        begin trees; translate 1 A, 2 'São_1', 3 C,;
        TREE * 'a=b' [&lnP=-1] = [&R] ((1[&n=[1,[2]]]:1,2:1)3:2,3:2.5); end;
        begin figtree; set a="b;"; end;""",
    "numbered": """#NEXUS
        Begin taxa; Taxlabels A São_1 C; End;
        Begin trees; UTREE 1 = ((1:1,2:1):2,3:2.5); End;""",
    "phyloxml": """<?xml version="1.0"?><phyloxml xmlns="http://www.phyloxml.org"><phylogeny>
        <clade><clade branch_length="2">
        <clade><name>A</name><branch_length>1</branch_length></clade>
        <clade branch_length="1"><name>S&#227;o_1</name></clade></clade>
        <clade branch_length="2.5"><taxonomy><code>C</code></taxonomy></clade>
        </clade></phylogeny></phyloxml>""",
    "nexml": """<nex:nexml><otus><otu id="o" label="São_1"/><otu id="unused"/></otus><trees><tree>
        <node id="a" label="A"/><node id="b" otu="o"/><node id="c" label="C"/><node id="r"/>
        <node id="n"/><edge source="r" target="n" length="2"/>
        <edge source="n" target="a" length="1"/><edge source="n" target="b" length="1"/>
        <edge source="r" target="c" length="2.5"/></tree></trees></nex:nexml>""",
    "auspice": """{"tree": {"node_attrs": {"num_date": {"value": 2017}}, "children": [
        {"node_attrs": {"div": 9, "num_date": {"value": 2019}}, "children": [
            {"name": "A", "node_attrs": {"num_date": {"value": 2020}}},
            {"name": "São_1", "node_attrs": {"num_date": {"value": 2020}}}]},
        {"name": "C", "node_attrs": {"num_date": {"value": 2019.5}}}]}}""",
}


def assert_is_the_tree(tree, names=("A", "São_1", "C")):
    assert tree.ages.tolist() == [3, 1, 0, 0, 0.5]
    assert tree.parents.tolist() == [-1, 0, 1, 1, 0]
    assert tree.names == ("", "", *names)
    assert tree.origin == 3


@pytest.mark.parametrize("syntax", SPELLINGS)
def test_every_syntax_gives_the_same_tree(syntax, saved):
    content = SPELLINGS[syntax]
    assert_is_the_tree(read_tree(content))
    assert_is_the_tree(read_tree(io.StringIO(content)))
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"):
        assert_is_the_tree(read_tree(saved(content.replace("\n", "\r").encode(encoding))))
    for packer in (gzip, bz2, lzma):
        assert_is_the_tree(read_tree(str(saved(packer.compress(content.encode()), "(a);"))))


def test_names_stay_text():
    tree = read_tree("((Cote_d'Ivoire:1,'it''s (a;b)[c]':1):2,Homo sapiens:2.5);")
    assert_is_the_tree(tree, ("Cote_d'Ivoire", "it's (a;b)[c]", "Homo sapiens"))


@pytest.mark.parametrize("content", ["5\n1.5\n3\n", "age\r\n5\r\n1,5\r\n3", "5, 1.5, 3", "5 1.5 3"])
def test_bare_branching_times(content, saved):
    tree = read_tree(saved(content))
    assert tree.ages.tolist() == [5, 3, 1.5, 0, 0, 0, 0]
    assert not tree.has_topology


def test_dendropy_objects():
    trees = dendropy.TreeList.get(data=NEWICK * 2, schema="newick", preserve_underscores=True)
    assert_is_the_tree(read_tree(trees[0]))
    assert_is_the_tree(read_trees(trees)[1])


def test_biopython_objects():
    phylo = pytest.importorskip("Bio.Phylo")
    assert_is_the_tree(read_tree(phylo.read(io.StringIO(NEWICK), "newick")))
    assert_is_the_tree(read_trees(phylo.parse(io.StringIO(f"{NEWICK}\n" * 2), "newick"))[1])


def test_ete_objects():
    # ete is under the GPL, so objects with its attributes stand in for it.
    def node(name, dist, *children):
        return SimpleNamespace(name=name, dist=dist, children=children)

    cherry = node("", 2.0, node("A", 1.0), node("São_1", 1.0))
    assert_is_the_tree(read_tree(node(None, None, cherry, node("C", 2.5))))


def test_tskit_objects_keep_their_ages_and_ancestral_samples():
    tables = pytest.importorskip("tskit").TableCollection(1)
    for is_sample, time in [(1, 2), (1, 3), (1, 4), (0, 7)]:
        tables.nodes.add_row(flags=is_sample, time=time)
    for parent, child in [(2, 0), (3, 1), (3, 2)]:
        tables.edges.add_row(0, 1, parent, child)
    sequence = tables.tree_sequence()
    for source in (sequence, sequence.first(), sequence.trees()):
        tree = read_tree(source)
        assert sorted(zip(tree.ages, tree.kinds, strict=True)) == [(2, 3), (3, 3), (4, 4), (7, 1)]


@pytest.mark.parametrize("syntax", ["newick", "phyloxml", "auspice"])
def test_nesting_has_no_limit(syntax):
    n = 20_000
    if syntax == "newick":
        content = "(" * n + "a:1" + "".join(f",t{at}:{at + 1}):1" for at in range(n))
    elif syntax == "phyloxml":
        steps = (f'<clade branch_length="1"><clade branch_length="{n - at}"/>' for at in range(n))
        inner = "".join(steps) + '<clade branch_length="1"/>' + "</clade>" * n
        content = f"<phyloxml><phylogeny>{inner}</phylogeny></phyloxml>"
    else:
        tip = f'{{"note": "]}}", "node_attrs": {{"num_date": {n}}}}}'
        steps = (f'{{"node_attrs": {{"num_date": {at}}}, "children": [{tip},' for at in range(n))
        content = '{"tree": ' + "".join(steps) + tip + "]}" * n + "}"
    tree = read_tree(content)
    assert tree.num_extant == n + 1
    assert tree.ages[tree.kinds == 1].tolist() == list(range(n, 0, -1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no tree"),
        ("((A,B),C);", "no branch lengths"),
        ("((A:1,B):1,C:2);", "above 'B' has no length"),
        ("(A:0,B:0);", "length 0"),
        ("((A:1,B:1):1,C:2", "ends before"),
        ("(A:1,B:1));", "outside"),
        ("(A:1 B:1);", "'1 B:1' after 'A'"),
        ("(A:nan,B:1);", "'nan' after 'A'"),
        ("(A:1,B:1)\n(A:1,B:1);", "missing comma or semicolon"),
        ("('A'x:1,B:1);", "stray text"),
        ("('A:1,B:1);", "quote .* never closed"),
        ("(A[x:1,B:1);", "comment .* never closed"),
        ("#NEXUS\nbegin data; matrix A ACGT; end;", "alignment"),
        ("#NEXUS\nbegin trees; translate 1 A, 1 B; end;", "Translate"),
        (">A\nACGT\n", "FASTA"),
        ("taxon,date\nA,2019\n", "no tree at 'taxon"),
        ("<beast/>", "BEAST"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><phyloxml>&b;</phyloxml>', "entities"),
        ('{"tree": {"name": "A", "node_attrs": {"div": 0}}}', "num_date for 'A'"),
        ("[&jaxbd=2](A:1,B:1);", "newer jaxbd"),
        (b"\x89PNG\0\0", "binary"),
        (gzip.compress(NEWICK.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_what_is_not_a_dated_tree_is_refused_by_name(content, message, saved):
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read_tree(saved(content))


def test_bad_sources(tmp_path):
    for source, message in [("a (1).tre", "no such file"), (tmp_path, "opened"), (3, "not int")]:
        with pytest.raises(InputError, match=message):
            read_tree(source)


def test_limits(monkeypatch, saved):
    monkeypatch.setattr(raw, "MAX_TIPS", 2)
    for content in SPELLINGS.values():
        with pytest.raises(InputError, match="limit of 2 tips"):
            read_tree(content)
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    for content in (b" " * 1001, gzip.compress(b" " * 1001)):
        with pytest.raises(InputError, match="larger than the limit"):
            read_tree(saved(content))


@settings(max_examples=300)
@given(
    st.sampled_from(list(SPELLINGS.values())),
    st.floats(0, 1),
    st.integers(0, 6),
    st.text("()[]{}<>,:;'\"=&-.0e9 \n", max_size=4),
)
def test_damage_gives_a_valid_tree_or_our_error(content, where, cut, insert):
    at = int(where * len(content))
    with contextlib.suppress(InputError):
        for tree in read_trees(content[:at] + insert + content[at + cut :] + "\n"):
            assert all(tree.ages[1:] <= tree.ages[tree.parents[1:]])
            assert tree.ages.min() == 0
