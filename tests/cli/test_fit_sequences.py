import dendropy
import jax
import numpy as np
import pytest

import jaxbd
from jaxbd import InputError
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.sequences import run as analysis
from jaxbd.cli.fit.sequences.samples import read_samples
from jaxbd.formats.calibrations import read_calibrations
from jaxbd.inference.result import load

TRUTH = "(((a_1:2,a_2:2):3,'$b$':5):5,((c:3,d:1):3,e:6):4);"
FILES = {
    "ages": "taxon,age\nd,2\n",
    "ranges": "taxon,min_age,max_age\nd,1,3\nzebra,1,2\n",
    "dates": "name,date\na_1,2020-01-01\na_2,2019-01-01\n$b$,2019-XX-XX\n"
    "c,2018-01-01\nd,2018-01-01\ne,2018-01-01\n",
    "clades": "name,taxa,min_age,max_age\nthe a's,a_*,1,3\n",
    "crossing": "name,taxa\none,a_1 c\ntwo,c d\n",
    "inverted": "name,taxa,min_age,max_age\ninner,c d,5,\nouter,c d e,,4\n",
    "young": "name,taxa,max_age\ncd,c d,1\n",
    "old": "name,taxa,min_age\ncd,c d,50\n",
    "unrooted": "((a_1:1,a_2:1):1,'$b$':1,((c:1,d:2):1,e:1):1);",
    "misspelt": "name,taxa\none,a_1 q\n",
    "column": "name,taxa,mean\none,c d,3\n",
}


@pytest.fixture
def flags(tmp_path):
    tree = jaxbd.read_tree(TRUTH)
    dna = jaxbd.SequenceEvolution(tree, 0.02, sites=600).sample(jax.random.key(0))
    fasta = "".join(f">{name}\n{text}\n" for name, text in dna.sequences().items())
    for name, text in (FILES | {"dna": fasta}).items():
        (tmp_path / name).write_text(text)

    def make(**given):
        given = {"root_age": "uniform(9,11)", "substitution": "jc", "quiet": True} | given
        given = {
            k: tmp_path / v if isinstance(v, str) and v in FILES else v for k, v in given.items()
        }
        return Flags(tmp_path / "dna", alignment=[tmp_path / "dna"], **given)

    return make


def test_a_fit_finds_the_tree_and_writes_logs_that_others_read(flags, tmp_path):
    rates = {"prior": ["constant"], "death": "0.1", "sampling": "0.05", "removal": 1.0}
    length = {"chains": 2, "warmup": 100, "draws": 100}
    analysis.run(flags(ages="ages", calibrations="clades", **rates, **length), tmp_path)
    result = load(tmp_path / "result.nc")
    for tree in (tree for chain in jaxbd.posterior_trees(result) for tree in chain):
        ages = dict(zip(tree.names, tree.ages, strict=True))
        assert (ages["d"], ages["c"], ages["a_1"]) == (2, 0, 0)
    assert (
        1
        < result["posterior"]["age_of_the a's"].min()
        < result["posterior"]["age_of_the a's"].max()
        < 3
    )
    assert result["posterior"]["clock_rate"].median().item() == pytest.approx(0.02, rel=0.25)
    options = {"taxon_namespace": dendropy.TaxonNamespace(), "preserve_underscores": True}
    truth = dendropy.Tree.get(data=f"[&R]{TRUTH}", schema="newick", **options)
    summary = dendropy.Tree.get(path=tmp_path / "summary.tre", schema="nexus", **options)
    assert dendropy.calculate.treecompare.symmetric_difference(truth, summary) == 0
    logged = dendropy.TreeList.get(path=tmp_path / "posterior.trees", schema="nexus", **options)
    trace = np.genfromtxt(tmp_path / "trace.log", delimiter="\t", names=True)
    np.testing.assert_allclose([each.length() for each in logged], trace["tree_length"], 1e-6)
    assert "The root is at" in (tmp_path / "report.html").read_text("utf-8")


def test_ranges_and_incomplete_dates_are_kept_as_ranges(flags):
    samples = read_samples(flags(ages="ranges"))
    at = samples.taxa.names.index("d")
    assert (samples.taxa.youngest[at], samples.taxa.oldest[at]) == (1, 3)
    assert "1 of its rows match no sequence" in samples.notes[-1]
    samples = read_samples(flags(epidemic=True, dates="dates"))
    ages = dict(
        zip(
            samples.taxa.names,
            zip(samples.taxa.youngest, samples.taxa.oldest, strict=True),
            strict=True,
        )
    )
    assert samples.present == pytest.approx(2020, abs=0.01)
    assert ages["a_2"][0] == ages["a_2"][1] == pytest.approx(1, abs=0.01)
    assert ages["$b$"] == pytest.approx((0, 1), abs=0.01)


def test_a_star_stands_for_the_rest_of_a_name(flags):
    (clade,) = read_calibrations(flags(calibrations="clades").calibrations, ["ab", "a_1", "a_2"])
    assert clade[1:4] == (("a_1", "a_2"), 1, 3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"root_age": None}, "needs one of --root-age and --origin"),
        ({"root_age": "uniform(1,2)", "ages": "ages"}, "the sample 'd' may be 2 old"),
        ({"substitution": "gtr+x"}, "jc, hky or gtr"),
        ({"clock_spread": "1"}, "needs --clock lognormal"),
        ({"topology": "unrooted"}, "is unrooted, or has a node with more"),
        ({"trees": 3}, "applies to a given tree"),
        ({"partitions": "charsets"}, "site 1 is in 0 charsets"),
        ({"calibrations": "misspelt"}, "line 2: No sample is named 'q'"),
        ({"calibrations": "column"}, "It needs name and taxa"),
        ({"calibrations": "crossing"}, "one' and '.*two' share 'c'"),
        ({"calibrations": "inverted"}, "inner' is at least 5 old, but it lies inside '.*outer'"),
        ({"calibrations": "young", "ages": "ages"}, "its member 'd' is 2 or older"),
        ({"calibrations": "old"}, "must start before the clade '.*cd', at 50"),
    ],
)
def test_what_cannot_hold_is_named_before_sampling(flags, given, message):
    with pytest.raises(InputError, match=message):
        analysis.fit(flags(prior=["constant"], **given))
