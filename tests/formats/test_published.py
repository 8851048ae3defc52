"""Files as other programs wrote them, against facts measured with other readers."""

import json

import numpy as np
import pytest

from jaxbd import InputError, read_tree, read_trees
from jaxbd.formats.dates import calendar_day
from jaxbd.formats.forest import read_forest
from jaxbd.formats.options import FLAWS
from jaxbd.formats.ranges import read_age_ranges
from jaxbd.formats.sources import open_trees
from jaxbd.formats.tables import read_table
from jaxbd.formats.timeline import find_timeline


@pytest.fixture(scope="module")
def manifest(shared):
    entries = json.loads((shared / "data/wild/manifest.json").read_text())
    return {shared / "data/wild" / entry["file"]: entry["facts"] for entry in entries}


def test_every_tree_file_has_the_facts_of_its_manifest(manifest):
    files = {path: facts for path, facts in manifest.items() if facts.get("trees")}
    assert len(files) > 25
    for path, facts in files.items():
        file, last = open_trees(path), facts.get("last_tree", facts)
        raw = file.raw(-1)
        children, lengths = raw.count_children(), raw.lengths[1:]
        measured = {
            "tips": np.sum(children == 0),
            "polytomies": np.sum(children > 2),
            "root_children": children[0],
            "negative_branches": np.sum(lengths < 0),
            "missing_lengths": np.isnan(lengths).sum(),
            "total_length": np.nansum(lengths),
        }
        assert len(file) == facts["trees"], path
        assert measured == pytest.approx({key: last[key] for key in measured}, rel=1e-8), path
        if last["missing_lengths"]:
            with pytest.raises(InputError, match="no branch lengths"):
                read_tree(file, index=-1)
            continue
        tree = read_tree(file, index=-1, allow=FLAWS)
        assert tree.root_age == pytest.approx(last["root_height"], rel=1e-8), path
        assert tree.num_tips + tree.num_ancestors == last["tips"] + last["degree_two_nodes"], path
        level = last["tips_at_youngest_level"]
        assert tree.num_extant == (level if level > 2 else 0), path
        ancestors = last["zero_length_tip_branches"] + last["degree_two_nodes"]
        assert tree.num_ancestors == (ancestors if "fbd" in path.name else 0), path


def test_every_table_has_its_rows(manifest):
    for path, facts in manifest.items():
        if rows := facts.get("rows", facts.get("samples")):
            assert len(read_table(path).rows) == rows, path


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("crocodylomorphs/Wilberg.tre", (14, 128, 0)),
        ("pygopodidae/pygopodidae.tre", (41, 0, 0)),
        ("agamids/agamidsTree.txt", (69, 0, 0)),
        ("hiv/treedater.tre", (0, 92, 0)),
        ("wild/dendroica_branching_times.txt", (26, 0, 0)),
    ],
)
def test_study_trees(shared, path, expected):
    tree = read_tree(shared / "data" / path)
    assert (tree.num_extant, tree.num_serial, tree.num_ancestors) == expected


def test_reference_trees(shared):
    for case in json.loads((shared / "reference/episodic.json").read_text())["cases"]:
        assert read_tree(case["newick"]).num_extant == case["n_tips"]
    for case in json.loads((shared / "reference/fossil.json").read_text())["cases"]:
        tree = read_tree(case["newick"], youngest_age=case["youngest_tip_age"])
        counts = tree.num_extant, tree.num_serial, tree.num_ancestors
        assert dict(zip(("extant", "tip", "ancestor"), counts, strict=True)) == case["counts"]
        if case["start"] == "crown":
            assert tree.root_age == pytest.approx(case["age"], abs=1e-9)


def test_posterior_samples_are_judged_alike(shared):
    wild = shared / "data/wild"
    clock = read_trees(wild / "cetaceans_mrbayes_strict_clock.trees")
    assert {tree.num_extant for tree in clock} == {22}
    bears = read_trees(wild / "bears_fbd_revbayes_trace.trees")
    assert {tree.num_extant for tree in bears} == {8}
    assert {tree.num_ancestors for tree in bears} == {8, 9, 10, 11, 12}
    offsets = read_table(wild / "extinct_clade_beast2_offset.log").numbers("offset")
    extinct = read_trees(wild / "extinct_clade_beast2_offset.trees", youngest_age=offsets)
    assert [tree.ages.min() for tree in extinct] == offsets.tolist()
    with pytest.raises(InputError, match="unrooted and undated"):
        read_trees(wild / "fungus_mrbayes_chain1.nex")


def test_tip_dates(shared):
    wild = shared / "data/wild"
    ebola = read_tree(source := wild / "ebola_lsd2_timetree.nexus")
    for where in ({"table": wild / "ebola_tip_dates_dmy.csv"}, {"source": source}):
        assert str(calendar_day(find_timeline(ebola, **where).present)) == "2015-10-24"
    assert find_timeline(read_tree(shared / "data/hiv/treedater.tre")).present == 2011


def test_the_uk_forest_starts_in_2012(shared):
    forest = read_forest(shared / "data/wild/hiv_uk_forest.nwk")
    assert (len(forest.trees), sum(tree.num_serial for tree in forest.trees)) == (8838, 11117)
    (origin,) = {tree.origin for tree in forest.trees}
    assert origin == pytest.approx(3.99719, abs=1e-5)
    assert forest.present - origin == pytest.approx(2012, abs=0.003)


@pytest.mark.parametrize(("author", "fossils"), [("Wilberg", 128), ("Stubbs", 349)])
def test_crocodylomorph_ranges(shared, author, fossils):
    folder = shared / "data/crocodylomorphs"
    tree = read_tree(folder / f"{author}.tre", index=0)
    ranges = read_age_ranges(folder / f"crocs_taxa_range_{author}.tsv", tree)
    assert f"of {fossils} fossils" in ranges.notes[0]
    assert not ranges.oldest[tree.kinds == 2].any()
