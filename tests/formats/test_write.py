import io
from dataclasses import replace

import dendropy
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbd import InputError, Tree, read_tree, read_trees, write_trees

FORMATS = st.sampled_from(["newick", "nexus"])
AWKWARD = ["<script>", "=1+1", "a'b;c", "$x$", "a b", "a_b", "[x]", "(,):", "1", '"q"', "São"]
NAMES = st.sampled_from(AWKWARD) | st.text(
    st.characters(codec="utf-8", min_codepoint=1), min_size=1
)


@st.composite
def trees(draw, names=NAMES, lengths=(0.0, 1e-7, 0.1, 1.0, 1 / 3, 2.7)):
    """Trees in preorder, with every kind of node, and ties and zero-length branches."""
    scale = draw(st.sampled_from([1e-6, 1.0, 1e9]))
    has_extant, length = draw(st.booleans()), st.sampled_from(lengths)
    kinds, parents, depths, open_ends = [], [], [], [-1]
    while open_ends:
        parents.append(parent := open_ends.pop())
        kind = draw(st.sampled_from([1, 1, 1, 2, 3, 4] if len(kinds) < 15 else [2, 3]))
        depths.append(depths[parent] + draw(length) if kinds else 0.0)
        open_ends += [len(kinds)] * {1: 2, 4: 1}.get(kind, 0)
        kinds.append(3 if kind == 2 and not has_extant else kind)
    kinds = np.array(kinds, np.int8)
    ages = (max(depths) - np.array(depths) + draw(length) + has_extant * 1e-7) * scale
    ages[kinds == 2] = 0
    samples = int(np.sum(kinds != 1))
    labels = draw(st.lists(names, min_size=samples, max_size=samples, unique_by=str.lower))
    labels = tuple("" if kind == 1 else labels.pop() for kind in kinds)
    return Tree(ages, np.array(parents), kinds, ages[0] + draw(length) * scale, names=labels)


@settings(max_examples=200)
@given(trees(), FORMATS)
def test_written_trees_read_back(tree, format):
    again = read_tree(write_trees(tree, format=format))
    assert again.kinds.tolist() == tree.kinds.tolist()
    assert again.parents.tolist() == tree.parents.tolist()
    assert again.names == tree.names
    np.testing.assert_allclose(again.ages, tree.ages, rtol=0, atol=1e-13 * tree.origin)
    assert again.origin == pytest.approx(tree.origin, rel=1e-13)


@given(trees(st.from_regex(r"[a-z][a-z_ '(;=$<]{0,5}", fullmatch=True), (0.1, 1 / 3)), FORMATS)
def test_dendropy_finds_every_sample_at_its_depth(tree, format):
    text = write_trees(tree, format=format)
    oracle = dendropy.Tree.get(data=text, schema=format, preserve_underscores=True)
    oracle.seed_node.edge.length = 0
    top = tree.origin if len(tree.ages) == 1 else tree.root_age
    depths = {leaf.taxon.label: leaf.distance_from_root() for leaf in oracle.leaf_node_iter()}
    ages = {name: age for name, age in zip(tree.names, tree.ages, strict=True) if name}
    assert depths == pytest.approx({name: top - age for name, age in ages.items()})


@given(st.lists(trees(), min_size=2, max_size=3), FORMATS)
def test_trees_with_other_taxa_share_a_file(several, format):
    again = read_trees(io.BytesIO(write_trees(several, format=format).encode()))
    assert [tree.names for tree in again] == [tree.names for tree in several]
    assert [tree.kinds.tolist() for tree in again] == [tree.kinds.tolist() for tree in several]


def test_an_ancestor_at_the_present_does_not_come_back_extant():
    tree = read_tree("((A:0)F:1,B:1);")
    assert read_tree(write_trees(tree)).kinds.tolist() == tree.kinds.tolist() == [1, 4, 2, 2]


def test_an_ordinary_tree_is_plain_newick(tmp_path):
    text = "(((A:1.0,F:0):1.0,'b c':2.0):1.0,C:0.5):2.0;\n"
    assert write_trees(read_tree(text), tmp_path / "out") == text == (tmp_path / "out").read_text()


@pytest.mark.parametrize("format", ["newick", "nexus"])
def test_a_batch_on_the_device_is_written_without_its_padding(format):
    batch = jax.device_put(Tree.stack(read_trees("(A:1,B:1);((A:1,B:1):2,C:3);")))
    again = read_trees(write_trees(batch, format=format))
    assert [tree.names for tree in again] == [("", "t1", "t2"), ("", "", "t1", "t2", "t3")]
    assert [tree.root_age for tree in again] == [1, 3]


def test_a_tree_without_topology_says_so():
    text = write_trees(Tree.from_branching_times(np.arange(1.0, 3000)))
    assert "topology=unknown" in text
    tree = read_tree(text)
    assert (tree.has_topology, tree.num_extant, tree.root_age) == (False, 3000, 2999)


def test_what_cannot_be_written_is_refused():
    tree = read_tree("(A:1,B:1);")
    with pytest.raises(InputError, match=r"index 1.*capacity"):
        write_trees([tree, replace(tree, overflow=True)])
    with pytest.raises(InputError, match="empty"):
        write_trees(replace(tree, kinds=np.zeros(3, np.int8)))
    with pytest.raises(InputError, match="format"):
        write_trees(tree, format="phylip")
    with pytest.raises(InputError, match="outside jit"):
        jax.jit(write_trees)(tree)
