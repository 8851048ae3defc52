"""Coverage-guided fuzzing of the readers: any input gives a valid result or one line of InputError.

Needs Atheris. `python -m tests.validation.test_fuzz CPU_SECONDS FOLDER` keeps its corpus in the
folder, so that a second run goes on from the first, and saves one input for each distinct fault.
"""

import csv
import gzip
import io
import os
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest

FOSSILS = "(((A:1,F:0):1,B:2):1,C:0.5):2;"
TREES = [
    FOSSILS,
    "[&U] ((A:0.123456,B:-0.000001)x:0.2,(C:1e-3)D:0.5,'E''s':0.25)NODE_0000000:0.1;",
    "[&jaxbd=1,youngest_age=66.0,extant=false,ancestors=nodes,topology=known]((A:1)F:1,B:2);",
    "(a|2019-03-14:1,(b|2018-09-XX:0.25,c|2019.2:0.75):0.25):1;\nd|14-Mar-2019:2;",
    '((A[&date="2019.5"]:1,B[&&NHX:date=2019]:0.5)[&date=2018.5]:1,C[&date=2018]:0.5);',
    "age\n5\n1,5\n3\n",
    'Title\n"","x"\n"27",5\n"28",1.5\n',
    "5,1; 1,5; 3",
    "```\nTitle\n((A:0,5,B:0,25)95:0,125,(C:0,5,D:0)100:0,25):0,5;\n```",
]
TABLES = [
    "taxon,date\nA,2019-03-14\nB,14 Mar 2019\nF,2018-03-XX\nC,2016.7\n",
    "Title\n\nname;Date\n'a';14/03/2019\nb;03/2019\nC;?\n",
    "# note\ntaxon\t\tmin_age\tmax_age\nC\t\t2\t3,5\nF\t0.9\t1.2\nA\t0\t0\n",
    'sep=|\nspecies|state\nA|0\nB|"0/1"\nC|1\nF|{0,1}\n',
    '"age" "value"\n"1" 0 1.5\n"2" 2.5 "1,234.5"\n"3" 3 NA\n',
]
CALIBRATIONS = [
    "name,taxa,min_age,max_age,prior\nx,A 'Bé',1.5,3,\ny,C_*,2,,exponential(1)\n",
    'Clade;Tips;Min;Monophyletic\nx;"a, c 1";1,5;no\n',
]
LATIN_XML = b'<?xml version="1.0" encoding="iso-8859-2"?><phyloxml>\xe8</phyloxml>'
WORDS = [
    *("[&R]", "[&U]", "[&date=2019]", ":0", ":-1", ":1e99", ":1e-320", "nan", "inf", "1e999"),
    *("\r\n", "\ufeff", "\u2028", "\x85", "²", "٣", "ſ", "İ", "’", "−", "''", '""', "\\ud800"),
    *("begin trees;", "translate", "taxlabels", "end;", "<!DOCTYPE a>", "&a;", "null", "true"),
    *("9999", "0000", "-12-31", "-XX", "March", "T09:30", "20190314", "min", "max", "date"),
    *("matrix", "interleave", "matchchar=.", "gap=", "charset a=1-.\\2;", "{AC}", "ntax=0"),
]


def test_half_an_hour_of_fuzzing(tmp_path):
    pytest.importorskip("atheris")
    subprocess.run([sys.executable, "-m", __spec__.name, "1800", tmp_path], check=True)


def check_tree(tree):
    assert np.all(np.isfinite(tree.ages)) and tree.ages.min() >= 0
    assert np.all(tree.ages[1:] <= tree.ages[tree.parents[1:]]) and tree.origin >= tree.root_age
    children = np.bincount(tree.parents[1:], minlength=len(tree.ages))
    assert children.tolist() == np.array([-1, 2, 0, 0, 1])[tree.kinds].tolist()


def readers():
    """For each kind of file: its examples, and the ways to read one."""
    from jaxbd import read_tree, read_trees, write_trees
    from jaxbd.formats.alignments import read_alignment
    from jaxbd.formats.calibrations import read_calibrations
    from jaxbd.formats.curves import read_curve
    from jaxbd.formats.dates import parse_dates
    from jaxbd.formats.forest import read_forest
    from jaxbd.formats.options import FLAWS
    from jaxbd.formats.ranges import read_age_ranges
    from jaxbd.formats.sample_ages import read_sample_ages
    from jaxbd.formats.tables import read_table
    from jaxbd.formats.timeline import find_timeline
    from jaxbd.formats.traits import read_traits
    from jaxbd.formats.tree_chains import read_chains
    from tests.formats.test_alignment_files import LAYOUTS
    from tests.formats.test_sources import SPELLINGS

    def round_trip(path):
        for tree in read_trees(path, allow=FLAWS)[:2]:
            check_tree(tree)
            text = write_trees(tree, format=("newick", "nexus")[len(tree.ages) % 3 % 2])
            try:
                again = read_tree(text, allow="repeated-names")
            except ValueError as error:
                raise AssertionError("a written tree was refused") from error
            assert sorted(again.kinds) == sorted(tree.kinds)
            assert set(again.names) | {""} >= set(tree.names or ())
            assert np.allclose(np.sort(again.ages), np.sort(tree.ages), 0, 1e-9 * tree.origin)

    def forest(path):
        for tree in read_forest(path).trees:
            check_tree(tree)

    def dates(path):
        lines = path.read_text(errors="replace").split("\n")
        style = (None, None, "day-first", "month-first", "decimal")[len(lines) % 5]
        found = parse_dates({f"t{at}": line for at, line in enumerate(lines)}, date_format=style)
        assert np.all(found.earliest <= found.latest)

    def alignment(path):
        found = read_alignment(path)
        assert found.states.all() and len(found.names) == len(found.states)
        assert all(0 <= site < found.num_sites for _, sites in found.charsets for site in sites)

    fossils, trees = read_tree(FOSSILS.replace("B", "Bé")), [*TREES, *SPELLINGS.values()]
    return [
        (
            [*trees, gzip.compress(FOSSILS.encode()), FOSSILS.encode("utf-16"), LATIN_XML],
            [round_trip, lambda path: find_timeline(read_tree(path, index=0), source=path)],
        ),
        (TREES, [forest]),
        (
            [
                f"{FOSSILS}\n" * 10,
                "#NEXUS\nbegin trees; translate 1 A,2 B;" + "tree t=(1:1,2:1,C:1,D:1);" * 10,
                "Iteration\ttree\n" + "0\t((A,B),C);\n" * 10,
            ],
            [lambda path: read_chains([path], burnin=0, rooted=None)],
        ),
        (
            [*TABLES, workbook(TABLES[0]), TABLES[3].replace("B", "Bé").encode("mac_roman")],
            [
                lambda path: find_timeline(fossils, table=path),
                lambda path: read_age_ranges(path, fossils),
                lambda path: read_traits(read_table(path), fossils),
                lambda path: read_curve(path, None, None),
            ],
        ),
        (["2019-03-14T09:30\nMarch 14th, 2019\n2019,2\n14.3.19\n2019-XX-XX", "20190314"], [dates]),
        (LAYOUTS.values(), [alignment]),
        (
            [*CALIBRATIONS, TABLES[2], "taxon,age\nA,1.5\n"],
            [
                lambda path: read_calibrations(path, ["A", "Bé", "C_1", "C_2"]),
                lambda path: read_sample_ages(path, ["A", "Bé", "C", "F"]),
            ],
        ),
    ]


def workbook(text):
    import openpyxl

    book = openpyxl.Workbook()
    for row in csv.reader(text.splitlines()):
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def fuzz(seconds, folder):
    import atheris

    from jaxbd.errors import InputError

    with atheris.instrument_imports(include=["jaxbd.formats"]):
        kinds = readers()
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    # An input's first byte says which kind of file the rest is.
    for kind, (examples, _) in enumerate(kinds):
        for at, example in enumerate(examples):
            content = example if isinstance(example, bytes) else example.encode()
            (corpus / f"seed-{kind}-{at}").write_bytes(bytes([kind]) + content)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    path, faults, runs, start = folder / "input", set(), 0, time.process_time()

    def attempt(read):
        try:
            read(path)
        except InputError as error:
            assert len(str(error).splitlines()) == 1, "the message has several lines"

    def run(data):
        nonlocal runs
        runs += 1
        path.write_bytes(data[1:])
        for read in kinds[data[0] % len(kinds)][1] if data else ():
            try:
                attempt(read)
            except Exception as error:
                frame = traceback.extract_tb(error.__traceback__)[-1]
                if (fault := f"{Path(frame.filename).stem}-{frame.lineno}") not in faults:
                    faults.add(fault)
                    (folder / f"fault-{fault}").write_bytes(data)
                    print(f"FAULT {fault}: {data[:300]!r}\n{traceback.format_exc(-3)}", flush=True)
        if (used := time.process_time() - start) > seconds:
            print(f"{runs:,} inputs in {used:.0f} CPU seconds, {len(faults)} faults", flush=True)
            os._exit(bool(faults))  # libFuzzer never returns.

    warnings.simplefilter("error", RuntimeWarning)
    flags = [f"-dict={folder}/words", f"-artifact_prefix={folder}/", "-max_len=6000"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, "-rss_limit_mb=4096"], run)
    atheris.Fuzz()


if __name__ == "__main__":
    fuzz(float(sys.argv[1]), Path(sys.argv[2]))
