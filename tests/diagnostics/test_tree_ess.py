import json

import dendropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbd
from jaxbd.diagnostics import tree_ess
from jaxbd.diagnostics.tree_ess import METHODS, Measures
from jaxbd.diagnostics.tree_summary import summarize_trees
from jaxbd.errors import InputError
from jaxbd.trees import splits
from tests.tree_walks import all_trees, as_topologies, newick_chains


@pytest.fixture(scope="module")
def reference(shared):
    """From treess 1.0.1."""
    found = json.loads((shared / "reference/tree_ess.json").read_text())
    for case in found["cases"]:
        case["chain"] = [case["topologies"][at] for at in case["index"]]
    return found


@pytest.mark.parametrize("number", range(3))
def test_all_ten_measures_equal_those_of_treess(reference, number):
    case = reference["cases"][number]
    expected = case["ess"] | {name: each["mean"] for name, each in case["random_ess"].items()}
    del expected["fixedN"]
    summary = summarize_trees(case["chain"])
    assert len(expected) == len(METHODS)
    for name, value in expected.items():
        assert summary.ess_by(name) == pytest.approx([value], rel=1e-6), name


def test_intervals_equal_those_of_treess(reference):
    summary = summarize_trees([case["chain"] for case in reference["cases"][:2]])
    expected = reference["comparison"]
    assert [summary.asdsf, summary.max_sdsf] == pytest.approx(
        [expected["asdsf"], expected["max_sdsf"]]
    )
    sides = [set(s) ^ set(summary.taxa) if "A" in s else s for s in summary.splits]
    order = [["".join(sorted(s)) for s in sides].index(row["split"]) for row in expected["splits"]]
    assert len(order) == len(sides)
    for key, ours in {
        "probability": summary.probabilities.T,
        "jeffreys": summary.intervals.swapaxes(0, 1),
        "difference_agresti_caffo": summary.difference(0, 1),
    }.items():
        np.testing.assert_allclose(ours[order], [row[key] for row in expected["splits"]], atol=1e-8)


def frechet_from_the_matrix(squares):
    n, correlations = len(squares), [1.0]
    for lag in range(1, n - 5):
        late, early = (
            part.sum() / (2 * (n - lag) * (n - lag - 1))
            for part in (squares[lag:, lag:], squares[:-lag, :-lag])
        )
        covariance = (late + early - np.diagonal(squares, lag).mean()) / 2
        correlations.append(covariance / np.sqrt(late * early) if late * early else 1)
    pairs = np.minimum.accumulate(np.add(correlations[0:-1:2], correlations[1::2]))
    return n / max(2 * pairs[pairs >= 0].sum() - 1, 1)


@given(st.lists(st.tuples(st.integers(0, 104), st.integers(2, 60)), min_size=5, max_size=12))
def test_what_needs_no_matrix_equals_what_the_matrix_gives(stays):
    draws = np.repeat(*np.transpose(stays))
    chain, holds = as_topologies(6, draws), all_trees(6)[1][draws]
    matrix = np.sum(holds[:, None] != holds, -1)
    assert chain.sum_of_squares() == np.sum(matrix**2)
    np.testing.assert_array_equal(chain.total_distances()[chain.index], matrix.sum(1))
    expected = frechet_from_the_matrix(matrix**2) if matrix.any() else 1
    assert Measures(chain).value("frechet_correlation") == pytest.approx(expected)


def test_blocks_do_not_change_a_value(monkeypatch):
    chains = newick_chains(kept=400)
    whole = summarize_trees(chains)
    expected = {name: whole.ess_by(name) for name in METHODS}
    monkeypatch.setattr(splits, "_MOST_CELLS", 50)
    monkeypatch.setattr("jaxbd.formats.tree_chains._BLOCK_WORDS", 100)
    in_blocks = summarize_trees(chains)
    for name, values in expected.items():
        np.testing.assert_allclose(in_blocks.ess_by(name), values, err_msg=name)


@pytest.mark.parametrize("method", list(METHODS)[:8])
def test_repeating_each_tree_adds_little(method):
    (chain,) = newick_chains(1, kept=600, thin=60)
    alone, repeated = jaxbd.tree_ess([chain, np.repeat(chain, 5).tolist()], method=method)
    assert 250 < alone < 1000
    assert repeated < 1.5 * alone


def test_limits_are_told(monkeypatch):
    chains = newick_chains()
    monkeypatch.setattr(tree_ess, "MOST_IN_MATRIX", 3)
    monkeypatch.setattr(tree_ess, "ALL_REFERENCES_UP_TO", 3)
    assert jaxbd.tree_ess(chains).shape == (2,)
    with pytest.raises(InputError, match=r"chain 1: .* limit is 3\. Thin"):
        jaxbd.tree_ess(chains, method="cmds")
    with pytest.warns(UserWarning, match="evenly spaced"):
        jaxbd.tree_ess(chains, method="min_pseudo")
    with pytest.raises(InputError, match="must be one of frechet_correlation"):
        jaxbd.tree_ess(chains, method="bulk")


def test_only_a_real_disagreement_is_named():
    one, other = newick_chains(kept=600, thin=30)
    assert not summarize_trees([one, other]).disagreements
    swapped = [text.translate(str.maketrans("12", "21")) for text in other]
    summary = summarize_trees([one, swapped])
    assert summary.disagreements
    for each in summary.disagreements:
        assert len({"1", "2"} & set(summary.splits[each.split])) == 1
    assert "disagree" in repr(summary)


DATED = ["((a:1,b:1):3,(c:2,d:2):2);"] * 6 + ["(((a:3,b:3):2,c:5):4,d:9);"] * 4


def test_summary_trees_have_the_right_clades_and_ages():
    summary = summarize_trees([DATED, DATED[:5] + ["((a:1,c:1):1,(b:1,d:1):1);"] * 5])
    tree = jaxbd.read_tree(summary.mcc_tree())
    ages = [(11 * 1 + 4 * 3) / 15, 2, (11 * 4 + 4 * 9 + 5 * 2) / 20]
    np.testing.assert_allclose(np.sort(tree.ages)[-3:], ages)
    read = dendropy.Tree.get(data=summary.consensus_tree(), schema="nexus")
    notes = {
        "".join(
            sorted(tip.taxon.label for tip in node.leaf_iter())
        ): node.annotations.values_as_dict()
        for node in read.internal_nodes()
    }
    assert notes.keys() == {"abcd", "ab", "cd"}
    assert (notes["ab"]["posterior"], notes["ab"]["height_95%_HPD"]) == ("0.75", ["1", "3"])


def test_an_unrooted_consensus_joins_the_two_branches_at_the_root():
    summary = summarize_trees(DATED, rooted=False)
    assert summary.splits == [("c", "d")]
    read = dendropy.Tree.get(data=summary.consensus_tree(), schema="nexus")
    lengths = sorted(edge.length for edge in read.edges() if edge.length)
    assert lengths == pytest.approx([1.8, 1.8, 3.2, 0.6 * 5 + 0.4 * 2, 0.6 * 2 + 0.4 * 13])


def test_a_parent_rises_to_a_clade_that_is_older_on_average():
    chain = ["(((a:1,b:1):1,c:2):20,d:22);"] * 6 + ["((a:20,b:20):2,(c:1,d:1):21);"] * 4
    ages = np.sort(jaxbd.read_tree(summarize_trees(chain).mcc_tree()).ages)
    np.testing.assert_allclose(ages[-3:], [8.6, 8.6, 22])


def test_the_bootstrap_of_independent_trees_has_binomial_error():
    coin = np.random.default_rng(0).choice(["(a,b,(c,d));", "(a,c,(b,d));"], 2500).tolist()
    (curves,) = summarize_trees(coin).stability()
    # The median of |N(0, s)| is 0.674 s, and two values have a deviation of their gap over root 2.
    expected = 0.674 * 0.5 / np.sqrt(2 * curves.trees)
    assert np.mean(curves.asdsf[:, 1] / expected) == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(curves.topologies, 2 * curves.asdsf)


def test_the_map_keeps_the_distances_of_three_topologies():
    texts = ["(a,b,(c,(d,e)));", "(a,b,(d,(c,e)));", "(a,d,(c,(b,e)));"]
    points = np.array([each[0] for each in summarize_trees([[t] * 10 for t in texts]).tree_map()])
    np.testing.assert_allclose(np.linalg.norm(points - np.roll(points, 1, 0), axis=1), [4, 2, 4])


@pytest.mark.parametrize(
    "name",
    [
        "fungus_mrbayes_chain2.nex",
        "cetaceans_mrbayes_strict_clock.trees",
        "extinct_clade_beast2_offset.trees",
    ],
)
def test_split_frequencies_equal_dendropys(shared, name):
    summary = summarize_trees(path := shared / "data/wild" / name, burnin=0.5)
    rooting = "force-rooted" if summary.rooted else "force-unrooted"
    trees = dendropy.TreeList.get(
        path=path, schema="nexus", rooting=rooting, preserve_underscores=True
    )
    counted = trees[len(trees) // 2 :].split_distribution().split_frequencies
    expected, everything = {}, frozenset(summary.taxa)

    def key(taxa):
        return frozenset(taxa) if summary.rooted else frozenset([taxa, everything - taxa])

    for mask, share in counted.items():
        taxa = frozenset(t.label for t in trees.taxon_namespace.bitmask_taxa_list(mask))
        if 1 < len(taxa) < len(everything) - (not summary.rooted):
            expected[key(taxa)] = share
    ours = dict(zip((key(frozenset(s)) for s in summary.splits), summary.pooled, strict=True))
    assert ours == pytest.approx(expected)
