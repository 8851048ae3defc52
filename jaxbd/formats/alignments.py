"""Alignments from FASTA, NEXUS and PHYLIP. The format comes from the content."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice

from jaxbd.errors import InputError
from jaxbd.formats.newick import COMMENT, QUOTED, statements, unquote
from jaxbd.formats.raw import check_tips
from jaxbd.formats.text import LINE, MOST_TITLE_LINES, blaming, clean, decode, excerpt, read_bytes
from jaxbd.trees.alignment import LETTERS, Alignment

_Rows = list[tuple[str, str]]
_QUOTED = re.compile(QUOTED)
_NAME_AND_REST = re.compile(rf"\s*({QUOTED}|\S+)(.*)", re.DOTALL)
_SIZES = re.compile(r"([0-9]{1,9})[ \t]++([0-9]{1,9})(?:[ \t]++[A-Za-z]++)*+[ \t]*+(?=[\r\n])")
_SITES = re.compile(r"(\d{1,9})(?:\s*-\s*(\d{1,9}|\.)(?:\s*\\\s*(\d{1,9}))?)?")


def read_alignment(source: str | os.PathLike[str]) -> Alignment:
    """Read DNA sequences from a file, which may be compressed, or from its text."""
    is_text = isinstance(source, str) and ("\n" in source or "\r" in source)
    with blaming("" if is_text else str(source)):
        text = (clean(str(source)) if is_text else decode(read_bytes(source))).strip()
        for line in islice(LINE.finditer(text), MOST_TITLE_LINES + 1):
            start = line.start()
            if line[0][:6].upper() == "#NEXUS":
                return _nexus(text[start + 6 :])
            if line[0].startswith(">"):
                check_tips(text.count(">", start), "file")
                return _collect(_fasta(LINE.findall(text, start)))
            if sizes := _SIZES.match(text, start):
                check_tips(int(sizes[1]), "file")
                return _phylip(_lines(text[sizes.end() :]), int(sizes[1]), int(sizes[2]))
            # Other lines are a title, unless they may be a sequence that has lost its heading.
            if not line[0].startswith((";", "#")) and _has_bases(line[0]):
                raise InputError(
                    f"There are letters before the first name, in {excerpt(line[0])}. Put a line "
                    ">NAME above them, or for PHYLIP the numbers of sequences and sites."
                )
        raise InputError("This is not FASTA, NEXUS or PHYLIP. Export the alignment as one of them.")


def _has_bases(line: str) -> bool:
    """Whether it is nothing but IUPAC codes, or ends in a run of bases."""
    letters = re.fullmatch(rf"[{LETTERS}UX.\s-]++", line, re.IGNORECASE)
    return bool(line.strip("-. \t") and (letters or re.search(r"\s[ACGT]{4}[ACGTN?-]*+\s*$", line)))


def _lines(text: str) -> list[str]:
    """With their indent, since PHYLIP counts columns."""
    return [line for line in re.split(r"[\r\n]+", text) if line.strip()]


def _collect(rows: Iterable[tuple[str, str]]) -> Alignment:
    sequences: dict[str, str] = {}
    for name, letters in rows:
        if not name or name in sequences:
            problem = f"Two sequences are named {excerpt(name)}" if name else "A name is missing"
            raise InputError(f"{problem}. Give each sequence its own.")
        sequences[name] = letters
    return Alignment.from_sequences(sequences)


def _bare(text: str) -> str:
    return "".join(text.split())


def _fasta(lines: list[str]) -> Iterator[tuple[str, str]]:
    lines = [line.strip() for line in lines if not line.startswith(";")]
    starts = [at for at, line in enumerate(lines) if line.startswith(">")]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=False):
        yield _unquoted(lines[start][1:].strip()), _bare("".join(lines[start + 1 : end]))


def _phylip(lines: list[str], count: int, sites: int) -> Alignment:
    """Names end at a space, or after ten characters; rows are interleaved, or follow each other."""
    errors = []
    for split in (_name_and_letters, lambda line: (line[:10].strip(), _bare(line[10:]))):
        for interleaved in (True, False):
            if interleaved:
                rows = [
                    (name, start + _bare("".join(lines[count + at :: count])))
                    for at, (name, start) in enumerate(map(split, lines[:count]))
                ]
            else:
                rows = _sequential(lines, sites, split)
            try:
                return _sized(_collect(_matched(rows, ".")), count, sites)
            except InputError as error:
                errors.append(error)
    raise errors[0]


def _name_and_letters(line: str) -> tuple[str, str]:
    found = _NAME_AND_REST.match(line)
    assert found
    return _unquoted(found[1]), _bare(found[2])


def _unquoted(name: str) -> str:
    return unquote(name) if _QUOTED.fullmatch(name) else name


def _sequential(lines: list[str], sites: int, split: Callable[[str], tuple[str, str]]) -> _Rows:
    rows: list[tuple[str, list[str]]] = []
    length = sites
    for line in lines:
        if length >= sites:
            (name, letters), length = split(line), 0
            rows.append((name, []))
        else:
            letters = _bare(line)
        rows[-1][1].append(letters := _one_letter_each(letters))
        length += len(letters)
    return [(name, "".join(parts)) for name, parts in rows]


def _matched(rows: _Rows, mark: str) -> Iterator[tuple[str, str]]:
    """The mark stands for the first sequence's letter."""
    for name, letters in rows:
        if mark and mark in letters and len(letters) == len(rows[0][1]):
            pairs = zip(letters, rows[0][1], strict=True)
            letters = "".join(first if own == mark else own for own, first in pairs)
        yield name, letters


def _sized(alignment: Alignment, count: int | None, sites: int) -> Alignment:
    found = alignment.states.shape
    if found != (found[0] if count is None else count, sites):
        promised = f"{sites} sites" if count is None else f"{count} sequences of {sites} sites"
        raise InputError(
            f"The header promises {promised}, but there are {found[0]} sequences of {found[1]}. "
            "Check that the file is whole."
        )
    return alignment


def _one_letter_each(letters: str) -> str:
    """NEXUS may list the possible bases in brackets."""

    def code(found: re.Match[str]) -> str:
        bases = set(found[1].upper().replace("U", "T")) - {","}
        return LETTERS[sum(LETTERS.index(base) for base in bases)]

    return re.sub(r"[{(]([ACGTUacgtu,]+)[})]", code, letters)


def _statements(text: str) -> Iterator[tuple[str, str]]:
    """Each command and its text, without comments."""
    for span in statements(text):
        command, *rest = re.sub(f"({QUOTED})|{COMMENT}", r"\1", text[span]).split(None, 1) or [""]
        yield command.lower(), "".join(rest)


def _nexus(text: str) -> Alignment:
    settings: dict[str, str] = {}
    found, charsets, block = [], [], ""
    for command, rest in _statements(text):
        if command == "begin":
            block = rest.strip().lower()
        elif block == "distances":
            continue
        elif command in ("dimensions", "format"):
            pairs = re.findall(r"(\w+)(?:\s*=\s*(\"[^\"]*\"|\S+))?", rest)
            settings |= {key.lower(): value.strip("\"'") for key, value in pairs}
        elif command == "matrix":
            found.append(_matrix(rest, settings))
        elif command == "charset":
            # Mesquite writes CHARSET * name (CHARACTERS = matrix) = sites.
            name, _, sites = rest.rpartition("=")
            charsets.append((re.sub(r"^\*|\(\w++\s*+(=[^()]*+)?\)\s*+$", "", name), sites))
    if len(found) != 1:
        raise InputError(
            f"The file has {len(found)} MATRIX commands of sequences. Give one alignment a file."
        )
    known: dict[str, tuple[int, ...]] = {}
    for name, sites in charsets:
        known[_unquoted(name.strip())] = _charset(name.strip(), sites, found[0].num_sites, known)
    return replace(found[0], charsets=tuple(known.items()))


def _matrix(text: str, settings: dict[str, str]) -> Alignment:
    if (kind := settings.get("datatype", "dna").lower()) not in ("dna", "rna", "nucleotide"):
        raise InputError(f"The data type is {excerpt(kind)}. Only DNA and RNA are supported.")
    if "transpose" in settings or "equate" in settings:
        raise InputError("TRANSPOSE and EQUATE are not supported. Export the alignment as FASTA.")
    count, sites = (
        int(value) if re.fullmatch("[0-9]{1,9}", value := settings.get(key, "")) else None
        for key in ("ntax", "nchar")
    )
    if sites is None:
        raise InputError("The number of sites is missing. Add DIMENSIONS NCHAR=...;")
    check_tips(count or 0, "file")
    lines = _lines(text)
    if settings.get("interleave", "no").lower() != "no":
        blocks: dict[str, list[str]] = {}
        for name, letters in map(_name_and_letters, lines):
            blocks.setdefault(name, []).append(_one_letter_each(letters))
        rows = [(name, "".join(parts)) for name, parts in blocks.items()]
    else:
        rows = _sequential(lines, sites, _name_and_letters)
    marks = (settings.get(key, "")[:1] for key in ("missing", "gap"))
    unknown = {ord(mark): "?" for mark in marks if mark}
    rows = [(name, letters.translate(unknown)) for name, letters in rows]
    return _sized(_collect(_matched(rows, settings.get("matchchar", "")[:1])), count, sites)


def _charset(
    name: str, text: str, length: int, known: dict[str, tuple[int, ...]]
) -> tuple[int, ...]:
    sites: set[int] = set()
    for word in re.sub(r" ?([-\\]) ?", r"\1", " ".join(text.replace(",", " ").split())).split():
        if word in known:
            sites.update(known[word])
            continue
        found = _SITES.fullmatch(word)
        first, end, step = found.groups() if found else ("0", None, None)
        last = length if end == "." else int(end or first)
        if not 1 <= int(first) <= last <= length or int(step or 1) == 0:
            raise InputError(
                f"The charset {excerpt(name)} has {excerpt(word)}, which is not among the sites "
                f"1-{length}. Correct it, or remove it."
            )
        sites.update(range(int(first) - 1, last, int(step or 1)))
    return tuple(sorted(sites))
