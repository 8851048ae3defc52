"""Every fact in the manifest of files that other programs wrote, and each command that takes one.

The commands are stopped where they would begin to fit.
"""

import json
import re
import shlex
import shutil
import sys
from collections import Counter

import numpy as np
import pytest

from jaxbd import InputError, read_covariate, read_tree
from jaxbd.cli.main import main
from jaxbd.formats.alignments import read_alignment
from jaxbd.formats.dates import calendar_day, parse_dates
from jaxbd.formats.forest import read_forest
from jaxbd.formats.sources import open_trees
from jaxbd.formats.tables import read_table
from jaxbd.formats.traits import read_traits

ABOUT_THE_FILE = {"bytes", "sha256", "dendropy_5.1.3_default_read"}
LEVEL = 1e-5  # Of the height.
EPIDEMIC = "--epidemic --uninfectious-rate 36"


@pytest.fixture(autouse=True)
def manifest(shared, monkeypatch):
    monkeypatch.chdir(shared / "data/wild")
    entries = json.loads((shared / "data/wild/manifest.json").read_text())
    return {entry["file"]: entry["facts"] for entry in entries}


def one_tree(raw):
    children, lengths = raw.count_children(), raw.lengths
    depths = raw.sum_from_root(np.nan_to_num(lengths))[children == 0]
    is_zero = np.append(False, lengths[1:] == 0)
    return {
        "tips": len(depths),
        "root_height": depths.max(),
        "tip_age_spread": np.ptp(depths),
        "tips_at_youngest_level": np.sum(depths >= depths.max() * (1 - LEVEL)),
        "zero_length_tip_branches": np.sum(is_zero & (children == 0)),
        "zero_length_internal_branches": np.sum(is_zero & (children > 0)),
        "negative_branches": np.sum(lengths[1:] < 0),
        "missing_lengths": np.isnan(lengths[1:]).sum(),
        "polytomies": np.sum(children > 2),
        "root_children": children[0],
        "degree_two_nodes": np.sum(children == 1),
        "labelled_internal_nodes": sum(bool(raw.labels[at]) for at in np.flatnonzero(children)),
        "root_edge": None if np.isnan(lengths[0]) else lengths[0],
        "total_length": np.nansum(lengths[1:]),
    }


def of_trees(name):
    file = open_trees(name)
    each = [one_tree(file.raw(at)) for at in range(len(file))]
    columns = {key: [row[key] for row in each if row[key] is not None] for key in each[0]}
    facts = {
        **each[-1],
        "trees": len(file),
        "last_tree": each[-1],
        "min_max_over_trees": {key: [min(v), max(v)] for key, v in columns.items() if v},
        "total_tips": sum(columns["tips"]),
        "single_tip_trees": columns["tips"].count(1),
    }
    if "forest" in name:
        facts["latest_tip_after_start"] = read_forest(file).trees[0].origin
    return facts


def of_branching_times(name):
    tree = read_tree(name)
    times = tree.ages[tree.kinds == 1]
    written = open_trees(name).parsers[0]()
    return {
        "branching_times": len(times),
        "oldest": tree.root_age,
        "youngest": times.min(),
        "descending": np.array_equal(written, times),
    }


def of_log(table, facts):
    medians = facts.get("medians_after_10_percent_burnin", ())
    return {
        "samples": len(table.rows),
        "columns": len(table.columns),
        "comment_lines": table.lines[0] - 2,
        "last_state": table.numbers(0)[-1],
        "medians_after_10_percent_burnin": {
            name: np.median(table.numbers(name)[len(table.rows) // 10 :]) for name in medians
        },
        **({"offset_range": ends(table.numbers("offset"))} if "offset_range" in facts else {}),
    }


def of_table(name, table):
    facts = {"rows": len(table.rows), "columns": list(table.columns)}
    if name.startswith("squamates"):
        tree = read_tree("squamates_full.nwk")
        traits = read_traits(table, tree, table.columns[1])
        codes = {(True, False): "0", (False, True): "1", (True, True): "0/1"}
        tips = traits.tree.states[tree.kinds == 2].tolist()
        facts["states"] = Counter(table.text(1))
        facts["states_on_tips_of_squamates_full"] = Counter(
            codes.get(tuple(row), "no row") for row in tips
        )
    elif name.startswith("paleotemperature"):
        ages = table.numbers("age")
        facts["age_range"], facts["distinct_ages"] = ends(ages), len(read_covariate(name).ages)
        facts["sorted_by_age"] = bool(np.all(np.diff(ages) >= 0))
        facts["temperature_range"] = ends(table.numbers("temperature"))
    elif name.startswith("bears"):
        young, old = table.numbers("min_age"), table.numbers("max_age")
        facts["min_age_zero"], facts["oldest_max_age"] = np.sum(young == 0), old.max()
        facts["min_age_zero_with_positive_max"] = np.sum((young == 0) & (old > 0))
    elif name.startswith("h3n2"):
        facts["date_range"] = ends(dates_of(table, "date").middle)
    elif name.startswith("ebola"):
        days = list(map(calendar_day, dates_of(table, "date").middle))
        tips = list(filter(None, read_tree("ebola_lsd2_timetree.nexus").names))
        facts["date_range"] = list(map(str, ends(days)))
        facts["ambiguous_day_month"] = sum(12 >= day.day != day.month for day in days)
        facts["empty_collection_date"] = table.text("collection_date").count("")
        facts["rows_matching_ebola_lsd2_timetree"] = len(table.rows_for(tips, [])[0])
    return facts


def dates_of(table, column):
    return parse_dates({str(at): text for at, text in enumerate(table.text(column))})


def ends(values):
    return [min(values), max(values)]


def measure(name, facts):
    if facts.get("trees"):
        return of_trees(name)
    if "branching_times" in facts:
        return of_branching_times(name)
    if "sequences" in facts:
        sequences = read_alignment(name).sequences()
        letters = Counter("".join(sequences.values()))
        with pytest.raises(InputError, match="has no tree"):
            open_trees(name)
        sites = letters.total() // len(sequences)
        return {"trees": 0, "sequences": len(sequences), "sites": sites, "characters": letters}
    table = read_table(name)
    return of_log(table, facts) if "samples" in facts else of_table(name, table)


def differences(found, facts, place):
    """The manifest gives spreads to six digits, medians to five and the rest to ten."""
    for key in facts.keys() - ABOUT_THE_FILE:
        if isinstance(facts[key], dict):
            yield from differences(found[key], facts[key], f"{place} {key}")
            continue
        digits = 5 if "medians" in place else 6 if "spread" in key or "latest" in key else 10
        is_float = np.asarray(facts[key]).dtype == float
        close = (
            pytest.approx(facts[key], rel=5 * 10.0**-digits, abs=1e-12) if is_float else facts[key]
        )
        if found[key] != close:
            yield f"{place} {key}: {found[key]} for {facts[key]}"


def test_every_fact(manifest):
    wrong = []
    for name, facts in manifest.items():
        wrong += differences(measure(name, facts), facts, name)
    # In XML the manifest does not count a taxon on a branching as its label; the reader does.
    wrong = [line for line in wrong if not re.search(r"\.xml .*labelled_internal", line)]
    assert not wrong, "\n".join(wrong)


class Fitting(BaseException):
    pass


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    def stop(*_, **__):
        raise Fitting

    for name in (
        "run.sample_each",
        "traits.run.sample",
        "diversity.run.sample",
        "sequences.run.sample",
    ):
        monkeypatch.setattr(f"jaxbd.cli.fit.{name}", stop)
    monkeypatch.setattr("jaxbd.cli.compare.run.compare", stop)

    def run(line):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)  # A stopped run leaves its checkpoint.
        out = [] if line.startswith("inspect") else ["--out", str(tmp_path / "out")]
        monkeypatch.setattr(sys, "argv", ["jaxbd", *shlex.split(line), *out])
        with pytest.raises((SystemExit, Fitting)) as end:
            main()
        return getattr(end.value, "code", "fitting"), *capsys.readouterr()

    return run


NEEDS = {
    "hiv_uk_forest.nwk": f"{EPIDEMIC} --forest",
    "hiv_zurich.nwk": EPIDEMIC,
    "mers_beast2_mcc.tree": EPIDEMIC,
    "serial_beast_mcc.tree": EPIDEMIC,
    "zika_auspice_v2.json": EPIDEMIC,
    "zika_treetime_timetree.nexus": EPIDEMIC,
    "ebola_lsd2_timetree.nexus": f"{EPIDEMIC} --dates ebola_tip_dates_dmy.csv",
    "influenza_figtree_export.tree": f"{EPIDEMIC} --allow negative-branches",
    "bears_fbd_revbayes_map.tre": "--allow negative-branches",
    "bears_fbd_revbayes_mcc.tre": "--fossil-ranges bears_fossil_age_ranges.tsv",
    "bears_fbd_revbayes_trace.trees": "--trees 5 --fossil-ranges bears_fossil_age_ranges.tsv",
    "extinct_clade_beast2_offset.trees": (
        "--trees 5 --youngest-ages extinct_clade_beast2_offset.log"
    ),
    "hcv_egypt_bdsky_beast2.trees": "--trees 5",
    "cetaceans_mrbayes_strict_clock.trees": "--trees 5",
    "squamates_full.nwk": "--traits squamates_parity_full.csv --trait-column Parity",
    "squamates_3951.nwk": "--traits squamates_3951_states.csv",
    "dendroica_branching_times.txt": "--model diversity",
}


def test_inspect_and_fit_take_each_dated_tree_and_refuse_the_rest_in_one_line(manifest, command):
    for name, facts in manifest.items():
        is_tree = facts.get("trees") or "branching_times" in facts
        is_undated = name.startswith(("fungus", "phyloxml"))
        fit = command(f"fit {name} {'--index -1' if is_undated else NEEDS.get(name, '')}")
        if is_undated or not is_tree:
            assert (fit[0], fit[2].count("\n")) == (1, 1), name
            assert ("ate it first" if is_undated else "no tree") in fit[2], name
            continue
        assert fit[0] == "fitting", (name, fit)
        shown, last = (
            json.loads(command(f"inspect {name} --json")[1]),
            facts.get("last_tree", facts),
        )
        samples = last["tips"] + last["degree_two_nodes"] if "tips" in last else 26
        assert shown["tips"] + shown["sampled_ancestors"] == samples, name
        assert shown["root_age"] == pytest.approx(last.get("root_height", 5)), name
        if shown["extant_tips"] == samples:
            assert command(f"compare {name} --index -1")[0] == "fitting", name


def test_an_alignment(command):
    status, _, said = command("fit --alignment hcv_egypt_alignment.nex --root-age 'uniform(1,999)'")
    assert status == "fitting"
    assert "63 sequences of 411 sites" in said


def test_a_covariate(command):
    covariate = "--covariate paleotemperature_cenozoic.csv"
    assert command(f"compare cetaceans_steeman2009.nwk {covariate}")[0] == "fitting"
    assert "covers ages 0 to 67.5173" in command(f"compare squamates_3951.nwk {covariate}")[2]


@pytest.mark.parametrize(
    ("logs", "trees"),
    [
        (" ".join(f"fungus_mrbayes_chain{at}.nex" for at in range(1, 5)), 251),
        ("hcv_egypt_bdsky_beast2.trees", 1001),
        ("bears_fbd_revbayes_trace.trees", 81),
        ("extinct_clade_beast2_offset.trees", 101),
        ("cetaceans_mrbayes_strict_clock.trees", 251),
    ],
)
def test_ess_takes_each_log_of_trees(command, logs, trees, tmp_path):
    assert command(f"ess {logs} --burnin 0")[0] == 0
    assert set(read_table(tmp_path / "out/ess.csv").numbers("trees")) == {trees}
