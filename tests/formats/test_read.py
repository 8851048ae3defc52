"""The judgements that turn branch lengths into events."""

import dendropy
import numpy as np
import pytest

from jaxbd import InputError, read_tree, read_trees


def counts(tree):
    return tree.num_extant, tree.num_serial, tree.num_ancestors


def age(tree, name):
    return tree.ages[tree.names.index(name)]


def coalescent(seed, tips, height, spell, fossil=None):
    """Newick with lengths spelt by `spell`; the first tip has age `fossil` * height if given."""
    rng = np.random.default_rng(seed)
    nodes = [(f"t{at}", 0.0) for at in range(tips)]
    nodes[0] = ("t0", (fossil or 0.0) * height)
    for time in [*np.sort(rng.uniform(0.01, 1, tips - 2)) * height, height]:
        pair = [nodes.pop(rng.integers(len(nodes))) for _ in range(2)]
        branches = (f"{text}:{spell(float(time - below))}" for text, below in pair)
        nodes.append((f"({','.join(branches)})", time))
    return nodes[0][0] + ";"


def test_the_arrays_of_a_small_tree():
    tree = read_tree("(((A:1,F:0):1,B:2):1,C:0.5):2;")
    assert tree.ages.tolist() == [3, 2, 1, 0, 0, 2.5]
    assert tree.parents.tolist() == [-1, 0, 1, 2, 1, 0]
    assert tree.kinds.tolist() == [1, 1, 4, 2, 2, 3]
    assert tree.names == ("", "", "F", "A", "B", "C")
    assert tree.origin == 5
    assert tree.ages.dtype == np.float64
    assert not any(a.flags.writeable for a in (tree.ages, tree.parents, tree.kinds))


@pytest.mark.parametrize("height", [1e-6, 0.37, 240.0, 1e9])
@pytest.mark.parametrize("digits", [4, 6, 10, 17])
@pytest.mark.parametrize("tips", [3, 12, 200])
def test_rounding_is_not_mistaken_for_fossils(height, digits, tips):
    decimals = max(digits - int(np.ceil(np.log10(height))), 0)
    for seed, spec in enumerate([f".{digits}g", f".{decimals}f"] * 3):
        tree = read_tree(coalescent(seed, tips, height, f"{{:{spec}}}".format))
        assert counts(tree) == (tips, 0, 0)
        assert not tree.ages[tree.kinds == 2].any()


@pytest.mark.parametrize("height", [1e-6, 0.37, 240.0, 1e9])
@pytest.mark.parametrize(("digits", "fossil"), [(4, 8e-3), (7, 2.5e-5), (10, 1e-7), (17, 1e-8)])
def test_a_young_fossil_is_not_mistaken_for_rounding(height, digits, fossil):
    for seed in range(5):
        tree = read_tree(coalescent(seed, 30, height, f"{{:.{digits}g}}".format, fossil))
        assert counts(tree) == (29, 1, 0)
        assert age(tree, "t0") == pytest.approx(fossil * height, rel=0.2)


@pytest.mark.parametrize("fossil", [None, 1e-4])
def test_rounding_is_found_after_a_change_of_unit_hides_the_digits(fossil):
    text = coalescent(1, 50, 30.0, lambda length: round(length, 6) / 365.25, fossil)
    assert read_tree(text).num_serial == bool(fossil)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(A:1,B:1);", (2, 0, 0)),
        ("(A:1,B:2);", (0, 2, 0)),
        ("((A:1,B:2):1,C:3);", (2, 1, 0)),
        ("((A:1.0,B:0.9):1.0,C:2.0);", (2, 1, 0)),
        ("((A:0.333,B:0.333):0.333,C:0.667);", (3, 0, 0)),
        ("((A:100,B:99.994):143,C:243);", (2, 1, 0)),
        ("((A:10.510000,B:10.500000):50.120000,C:60.630000);", (2, 1, 0)),
        ("((A:0,B:0):1,C:1);", (3, 0, 0)),
        ("((A:1,B:1):1,F:0);", (2, 0, 1)),
        ("(((A:1,B:1):1)F:0.5);", (2, 0, 1)),
        ("((A:1)F:1,B:2);", (2, 0, 1)),
        ("((A:1):1,B:2);", (2, 0, 0)),
        ("((1[&type=a]:1)3[&type=b]:1,2:2)4;", (2, 0, 0)),
        ("(((A:1,F:0):0,G:0):1,B:2);", (2, 0, 2)),
        ("((F:0,G:0):1,(A:1,B:1):1);", (2, 1, 1)),
        ("((((A:1,F:0):1,B:1.5):0,C:1.2):1,D:1);", (0, 5, 0)),
        ("((A:1,F:0)[&date=2019]:1,B:1.5)[&date=2018];", (0, 3, 0)),
    ],
)
def test_extant_tips_serial_tips_and_ancestors(text, expected):
    tree = read_tree(text)
    assert counts(tree) == expected
    children = np.bincount(tree.parents[1:], minlength=len(tree.kinds))
    assert children.tolist() == [{1: 2, 4: 1}.get(kind, 0) for kind in tree.kinds]
    assert tree.notes


def test_a_few_tips_on_the_last_of_many_sampling_days_are_serial():
    text = "(a:50,b:50)"
    for day in range(1, 50):
        text = f"({text}:1,(c{day}:{50 - day},d{day}:{50 - day}):{day / 2})"
    assert counts(read_tree(text + ";")) == (0, 100, 0)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("(A:1,B:2);", {"extant": True}, (1, 1, 0)),
        ("(A:1,B:1);", {"extant": False}, (0, 2, 0)),
        ("(A:1,B:1);", {"youngest_age": 3}, (0, 2, 0)),
        ("(A:1,B:1.1);", {"tolerance": 0.2}, (2, 0, 0)),
        ("((A:0.333,B:0.333):0.333,C:0.667);", {"tolerance": 0}, (0, 3, 0)),
        ("((A:1,F:0):1,B:2);", {"ancestors": False}, (2, 1, 0)),
        ("((A:1)F:1,B:2);", {"ancestors": False}, (2, 0, 0)),
        ("((A:1,F:0,B:1):1,C:2);", {"ancestors": True}, (3, 0, 1)),
    ],
)
def test_each_judgement_can_be_overruled(text, options, expected):
    assert counts(read_tree(text, **options)) == expected != counts(read_tree(text))


def test_polytomies_and_passed_over_nodes_keep_every_divergence_time():
    text = "((((A:1):1):1,B:3,(C:1,D:1,E:1):2,F:2.5):1,G:4,((H:2,I:2):1):1);"
    tree = read_tree(text)
    oracle = dendropy.Tree.get(data=text, schema="newick").phylogenetic_distance_matrix()

    def lineage(node):
        return [node, *lineage(tree.parents[node])] if node >= 0 else []

    for one, other in oracle.distinct_taxon_pair_iter():
        a, b = tree.names.index(one.label), tree.names.index(other.label)
        common = max(set(lineage(a)) & set(lineage(b)))
        assert 2 * tree.ages[common] - tree.ages[a] - tree.ages[b] == oracle(one, other)
    assert np.bincount(tree.parents[1:])[np.flatnonzero(tree.kinds == 1)].tolist() == [2] * 8
    assert any("Resolved 3 nodes" in note for note in tree.notes)


@pytest.mark.parametrize(
    ("text", "options", "edge"),
    [
        ("(A:1,B:1):0.0;", {}, 0),
        ("(A:2,B:2):1;", {}, 1),
        ("((A:2,B:2):1):0.5;", {}, 1.5),
        ("(A:2.34567,B:2.34567):1;", {}, 0),
        ("(A:2.34567,B:2.34567):1;", {"root_edge": True}, 1),
        ("(A:2,B:1)NODE_0000000:0.02;", {}, 0),
        ("(A:2,B:2):3;", {"root_edge": False}, 0),
        ("A:0.39;", {"youngest_age": 2}, 0.39),
    ],
)
def test_root_edges(text, options, edge):
    tree = read_tree(text, **options)
    assert tree.origin - tree.root_age == pytest.approx(edge)


def test_collapsing_a_negative_branch_moves_the_parent_and_no_tip():
    tree = read_tree("(((A:3,B:2):-1,C:2):2,D:4);", allow="negative-branches")
    assert tree.ages.tolist() == [4, 3, 3, 0, 1, 0, 0]
    assert "Allowed (negative-branches)" in tree.notes[0]


@pytest.mark.parametrize(
    ("text", "flaw", "culprit"),
    [
        ("((A:3,B:3):-1,C:2);", "negative-branches", "starts with 'A'"),
        ("((A:1,B:1):1,A:2);", "repeated-names", "called 'A'"),
        ("(A:0.1,B:0.2,(C:0.3,D:0.4):0.5);", "undated", "three children"),
        ("[&U](A:0.1,B:0.2);", "undated", "&U"),
    ],
)
def test_flaws_are_refused_unless_allowed(text, flaw, culprit):
    with pytest.raises(InputError, match=f"{culprit}.*--allow {flaw}"):
        read_tree(text)
    assert any(culprit in note for note in read_tree(text, allow=[flaw]).notes)


@pytest.mark.parametrize(
    "options",
    [
        {"youngest_age": -1},
        {"youngest_age": float("nan")},
        {"tolerance": "small"},
        {"extant": "yes"},
        {"extant": True, "youngest_age": 1},
        {"root_edge": True},
        {"allow": "anything"},
        {"index": 1},
        {"index": 0.5},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_tree("(A:1,B:1);", **options)


CHAIN = "".join(f"(A:{height},B:{height});\n" for height in range(1, 11))


def test_one_tree_of_several_must_be_chosen():
    with pytest.raises(InputError, match=r"10 trees.*--index"):
        read_tree(CHAIN)
    assert read_tree(CHAIN, index=-2).root_age == 9


def test_only_the_trees_kept_after_burnin_are_built():
    broken = CHAIN.replace("A:1,", "A,").replace("A:5,", "A,")
    assert [t.root_age for t in read_trees(broken, burnin=0.2, count=4)] == [4, 6, 8, 10]
    with pytest.raises(InputError, match="tree at index 4"):
        read_trees(broken, burnin=0.2)
    with pytest.raises(InputError, match="8 of 10"):
        read_trees(CHAIN, burnin=0.2, count=9)


def test_each_tree_can_have_its_own_offset():
    trees = read_trees(CHAIN, burnin=0.8, youngest_age=100 * np.arange(10))
    assert [tree.root_age for tree in trees] == [809, 910]
    with pytest.raises(InputError, match="2 values for 10 trees"):
        read_trees(CHAIN, burnin=0.8, youngest_age=[1, 2])
