"""One alignment in every layout and encoding, and what is not an alignment."""

import gzip

import pytest

from jaxbd import InputError
from jaxbd.formats import raw
from jaxbd.formats.alignments import read_alignment

SEQUENCES = {"São Tomé": "ACGTACRN", "it's": "ACGTTNNA"}
LAYOUTS = {
    "fasta": ">São Tomé\nACGT\nACRN\n>it's\nACGTT-?A\n",
    "loose fasta": "; a comment\n> 'São Tomé' \n\nacgu acrn\n;another\n>\"it's\"\nacguu--a",
    "phylip": " 2 8\nSão Tomé  ACGTACRN\nit's      ....T-?A\n",
    "interleaved phylip": "2 8 I\n'São Tomé' ACGT\nit's ACGT\n\nACRN\nT-?A\n",
    "sequential phylip": "2 8\n'São Tomé'\nACGT\nACRN\nit's\nACGTT-?A\n",
    "nexus": """#nexus [it's [nested]; here]
        begin data; dimensions ntax=2 nchar=8; format datatype=DNA gap=~ missing=? matchchar=.;
        matrix
        "São Tomé" ACGT[4]AC{AG}N
        'it''s' ....
            T~?A
        ; end;
        begin distances; dimensions ntax=9; format triangle=lower; matrix a 0; end;""",
    "interleaved nexus": """#NEXUS
        BEGIN TAXA; DIMENSIONS NTAX=2; END;
        BEGIN CHARACTERS; DIMENSIONS NCHAR=8; FORMAT DATATYPE=RNA INTERLEAVE; MATRIX
        'São Tomé' ACGU
        it's ACGU
        [5]
        'São Tomé' ACRN
        it's U-?A; END;
        BEGIN SETS; CHARSET third = 3-.\\3;
        CHARSET * 'a b' (CHARACTERS = m) = 1 - 2, third; END;""",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_sequences(layout, saved):
    text = LAYOUTS[layout]
    titled = f"Our data (2019): run 2\n-----\n\n{text}"
    sources = [text, titled, f"```\n{text}\n```", gzip.compress(text.encode())]
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        sources += [text.replace("\n", end).encode(encoding) for end in ("\r", "\r\n", "\n\n")]
    for source in sources:
        found = read_alignment(source if isinstance(source, str) else saved(source))
        assert found.sequences() == SEQUENCES


def test_charsets():
    found = read_alignment(LAYOUTS["interleaved nexus"])
    assert found.charsets == (("third", (2, 5)), ("a b", (0, 1, 2, 5)))


NEXUS = "#NEXUS\nbegin data; dimensions ntax=2 nchar=4; {} matrix\nA ACGT\nB ACGT\n; end; {}"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not FASTA"),
        ("(A:1,B:1);", "not FASTA"),
        ("A\nACGT\n>B\nACGT\n>C\nACGT", "letters before the first name"),
        ("one ACGT\ntwo ACGT\n", "numbers of sequences and sites"),
        (">A\nACGT\n>B\nACG\n>C\nACGT", "'B' has 3 sites"),
        (">A\nACGT\n>A\nACGT", "Two sequences are named 'A'"),
        (">A\nACGT\n>B\nACLE", "'B' has 'L' at site 3"),
        ("3 4\nA ACGT\nB ACGT", "promises 3 sequences"),
        (NEXUS.format("format datatype=protein;", ""), "'protein'"),
        (NEXUS.format("[", ""), "comment .* never closed"),
        (NEXUS.format("", "charset x = 2-5;"), "'2-5'"),
        (NEXUS.format("", "").partition("B ACGT")[0], "promises 2 sequences"),
        ("#NEXUS\nbegin trees; tree a = (A:1,B:1); end;", "0 MATRIX"),
    ],
)
def test_what_is_not_an_alignment_is_refused_by_name(content, message, saved):
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read_alignment(saved(content))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limit_on_tips_holds_for_sequences(layout, monkeypatch):
    monkeypatch.setattr(raw, "MAX_TIPS", 1)
    with pytest.raises(InputError, match="limit of 1 tips"):
        read_alignment(LAYOUTS[layout])
