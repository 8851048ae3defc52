import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbd
from jaxbd.errors import InputError
from jaxbd.formats import stream
from jaxbd.formats.tree_chains import read_chains
from tests.tree_walks import newick_chains

NAMES = ["Ateles", "Bos é", "c;d", "Dipus", "it's", "=1+1"]
(CHAIN,) = newick_chains(1, kept=30)


def quoted(number):
    return "'" + NAMES[int(number)].replace("'", "''") + "'"


def named(text):
    return re.sub(r"\d", lambda tip: quoted(tip[0]), text)


def nexus(order="012345", comment=""):
    table = ",\n".join(f"{order.index(tip) + 1} {quoted(tip)}" for tip in order)
    trees = (
        re.sub(r"\d", lambda t: f"{order.index(t[0]) + 1}{comment}:0.1", each) for each in CHAIN
    )
    lines = "".join(f"tree gen.{at} = [&U] {tree}\n" for at, tree in enumerate(trees))
    return f"#NEXUS\n[ID: 1; two]\nbegin trees;\ntranslate\n{table};\n{lines}"


LOGS = {
    "MrBayes": nexus(),
    "BEAST": nexus("531204", "[&rate={1,2},x=';']"),
    "RevBayes": "Iteration\tPosterior\tpsi\n" + "".join(f"1\t-2.5\t{named(t)}\n" for t in CHAIN),
    "Newick": "".join(f"{named(tree)}\n" for tree in CHAIN),
}


def splits_of(source):
    """Each tree's splits by name, and the notes."""
    read = read_chains([source], burnin=0, rooted=None)
    (chain,) = read.chains
    rows = (np.flatnonzero(row) for row in chain.holds.toarray()[chain.index])
    return [{tuple(read.taxa[t] for t in read.taxa_in(s)) for s in row} for row in rows], read.notes


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "chain.t"


@pytest.fixture(scope="module")
def expected():
    return splits_of([named(tree) for tree in CHAIN])[0]


@pytest.mark.parametrize("block", [64, 2**20])
@pytest.mark.parametrize("kind", LOGS)
def test_every_kind_of_log_gives_the_same_splits(kind, block, path, expected, monkeypatch):
    monkeypatch.setattr(stream, "_BLOCK", block)
    text = LOGS[kind] + "End;" * LOGS[kind].startswith("#")
    windows = text.replace("\n", "\r\n")
    for data in (
        text.encode(),
        gzip.compress(text.encode()),
        *map(windows.encode, ["cp1252", "utf-16", "utf-8-sig"]),
    ):
        path.write_bytes(data)
        assert splits_of(path) == (expected, ())


@given(st.sampled_from(list(LOGS)), st.integers(2, 400))
def test_a_log_cut_anywhere_gives_its_complete_trees(path, expected, kind, missing):
    whole = LOGS[kind].encode()
    path.write_bytes(whole[:-missing])
    found, notes = splits_of(path)
    assert found == expected[: len(CHAIN) - whole[1 - missing :].count(b"\n")]
    assert bool(notes) == (whole[:-missing].rstrip()[-2:] != b");")


def test_an_unfinished_archive_gives_its_complete_trees(path, expected):
    path.write_bytes(gzip.compress(LOGS["MrBayes"].encode(), 0)[:-200])
    found, notes = splits_of(path)
    assert 20 < len(found) < len(CHAIN)
    assert found == expected[: len(found)]
    assert "incomplete" in notes[0]


def test_sampled_ancestors_count_alike_however_they_are_written():
    as_tip, as_node = "((a:1,(b:2,s:0):1):1,(c:3)7:1);", "((a:1,(b:2)s:1):1,c:4);"
    chain = [as_tip, as_node, jaxbd.read_tree(as_node)] * 4
    assert splits_of(chain)[0] == [{("b", "s"), ("a", "b", "s")}] * 12


def test_more_than_a_word_of_taxa():
    names = [f"t{tip:03}" for tip in range(130)]
    ladder = "(" * 129 + names[0] + "".join(f",{name})" for name in names[1:]) + ";"
    assert splits_of([ladder] * 10)[0][0] == {tuple(names[:size]) for size in range(2, 130)}


@pytest.mark.parametrize(
    ("chains", "options", "message"),
    [
        ([CHAIN, [t.replace("5", "x") for t in CHAIN]], {}, "chain 2: .*lacks '5' and has 'x'"),
        ([[*CHAIN, CHAIN[0].replace("5", "4")]], {}, "index 30 repeats '4' and lacks '5'"),
        ([["(a,b,(,c));"] * 10], {}, "without a name"),
        ([CHAIN], {"burnin": 0.8}, "Only 6 trees of 30"),
        ([CHAIN], {"burnin": 25}, "burnin is a fraction"),
        ([LOGS["MrBayes"]], {"rooted": True}, "unrooted"),
        ([], {}, "no chain"),
        (["missing.t"], {}, "no such file"),
    ],
)
def test_bad_chains_are_named(chains, options, message):
    with pytest.raises(InputError, match=message):
        jaxbd.tree_ess(chains, **options)


def test_damage_before_the_last_line_is_an_error(path):
    path.write_text(LOGS["MrBayes"].replace("gen.20 = [&U]", "gen.20 = [&U"))
    with pytest.raises(InputError, match="never closed"):
        jaxbd.tree_ess(path)


def test_trees_in_any_order_of_nodes_have_the_same_clades():
    ages, parents, kinds = np.array(
        [[3, 2, 1, 0, 0, 0, 0], [-1, 0, 0, 1, 1, 2, 2], [1, 1, 1, 2, 2, 2, 2]]
    )
    by_level = jaxbd.Tree(ages * 1.0, parents, kinds, 3.0, names=("", "", "", "a", "b", "c", "d"))
    assert sorted(jaxbd.summarize_trees([by_level] * 20).splits) == [("a", "b"), ("c", "d")]
