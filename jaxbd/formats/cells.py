"""From a delimited text file or a workbook to rows of text."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from typing import Any

from jaxbd.errors import InputError
from jaxbd.formats.text import check_size, decode_or_guess, listing

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""

_SAMPLE_LINES = 500
_MAX_CELLS = 50_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def read_cells(data: bytes) -> tuple[list[Row], str, bool]:
    """Rows that are not empty, the delimiter ("" in a workbook), and if the encoding is a guess."""
    if data.startswith(b"PK\3\4"):
        return _tidy(_workbook_rows(data)), "", False
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook. Save it as .xlsx or CSV.")
    text, is_guessed = decode_or_guess(data)
    return *_text_cells(text), is_guessed


def _text_cells(text: str) -> tuple[list[Row], str]:
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0], re.IGNORECASE)):
        return _split(["", *lines[1:]], declared[1]), declared[1]
    sample = [line for line in lines if not line.startswith("#")][:_SAMPLE_LINES]
    # Of equally regular splits the first wins: commas also occur inside numbers and names.
    scores = {mark: _regularity(sample, mark) for mark in ("\t", "\t\t", ";", ",")}
    delimiter = max(scores, key=scores.__getitem__)
    if scores[delimiter] < 0.5:
        scores |= {mark: _regularity(sample, mark) for mark in (" ", "|")}
        delimiter = max(scores, key=scores.__getitem__)
    return _split(lines, delimiter), delimiter[0]


def _regularity(lines: list[str], delimiter: str) -> float:
    """The share of lines with the commonest number of cells, if that is two or more."""
    try:
        widths = [len(cells) for _, cells in _split(lines, delimiter, strict=False)]
    except InputError:
        return 0.0
    common = Counter(width for width in widths if width > 1).most_common(1)
    return common[0][1] / len(widths) if common else 0.0


def _split(lines: list[str], delimiter: str, *, strict: bool = True) -> list[Row]:
    """Two tabs stand for runs of tabs, and a space for any run of blanks."""
    if delimiter in ("\t\t", " "):
        run = re.compile("\t+" if delimiter == "\t\t" else "[ \t]+")
        lines = [run.sub(delimiter[0], line.strip()) + "\n" for line in lines]
    # A quote that is never closed would swallow the rest of the file, and this line with it.
    reader = csv.reader([*lines, "\n", "end"], delimiter=delimiter[0], skipinitialspace=True)
    try:
        rows = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}. Check its quotes.") from error
    if rows.pop()[1] != ["end"] and strict:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"A quote on line {line} is never closed. Close it.")
    return _tidy(rows)


def _tidy(rows: list[Row]) -> list[Row]:
    tidied = ((line, [cell.translate(_INVISIBLE).strip() for cell in row]) for line, row in rows)
    return [(line, cells) for line, cells in tidied if any(cells)]


def _workbook_rows(data: bytes) -> list[Row]:
    """The one visible sheet that holds a table; others may hold notes."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            for member in archive.infolist():
                with archive.open(member) as file:
                    _refuse_entities(file)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, never values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = {sheet.title: rows for sheet in visible if (rows := _sheet_rows(sheet))}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"This is not a readable .xlsx workbook ({cause}). Use CSV.") from error
    tables = {
        title: rows
        for title, rows in sheets.items()
        if sum(sum(map(bool, cells)) > 1 for _, cells in rows) > 1
    }
    if len(tables) > 1:
        raise InputError(
            f"The workbook has tables on several sheets ({listing(tables, 8)}). Save the one "
            "that you mean as a file of its own."
        )
    return max((tables or sheets).values(), key=len, default=[])


def _refuse_entities(file: Any) -> None:
    recent = b""
    while block := file.read(2**20):
        if b"<!ENTITY" in (recent := recent[-8:] + block.replace(b"\0", b"")):
            raise InputError("The workbook declares XML entities. Save it again.")


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs declare them wrongly.
    rows, cells = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (cells := cells + len(values) + 1) > _MAX_CELLS:
            raise InputError(f"The sheet has over {_MAX_CELLS:,} cells. Save it as CSV.")
        if any(value is not None for value in values):
            rows.append((line, list(map(_as_text, values))))
    return rows


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
