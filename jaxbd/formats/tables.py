"""The one reader of tables: dates, ranges, traits, covariates and logs."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.cells import Row, read_cells
from jaxbd.formats.text import MOST_TITLE_LINES, blaming, counted, excerpt, listing, read_bytes

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "unknown", "?", "-"])

_HEADER_WORD = re.compile(
    r"(taxon|taxa|species|name|tip|label|strain|id|sample|date|age|(min|max)(age|ma)?|state)s?"
)
_VALUE = re.compile(r"[-+−]?[.,]?\d|[A-Za-z]{3,9}\.? \d")
_PLAIN = re.compile(r"[-+]?(\d++\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
# Those of Windows, and of Excel's "CSV (Macintosh)" and "CSV (MS-DOS)".
_CODE_PAGES = (
    *("mac_roman", "cp850", "cp437", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("cp1257", "cp1258", "cp874", "cp932", "gb18030", "cp949", "cp950", "iso8859_2", "koi8_r"),
)


@dataclass(frozen=True)
class Table:
    """Text cells under a header. Without a header the columns are called "1", "2" and so on.

    `undecided` is the file's content if its code page is a guess, which names may overrule.
    """

    name: str
    columns: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    notes: tuple[str, ...] = ()
    undecided: bytes = field(default=b"", repr=False)

    def find(self, *names: str) -> int | None:
        """The column with the first of these headings, whatever its case and punctuation."""
        keys = [heading_key(column) for column in self.columns]
        for name in names:
            found = [at for at, column in enumerate(self.columns) if column == name]
            found = found or [at for at, key in enumerate(keys) if key == heading_key(name)]
            if len(found) > 1:
                raise InputError(f"{self.name}: two columns are called {name!r}. Rename one.")
            if found:
                return found[0]
        return None

    def index(self, column: str | int) -> int:
        found = column if isinstance(column, int) else self.find(column)
        if found is None or not 0 <= found < len(self.columns):
            raise InputError(
                f"{self.name} has no column {column!r}. It has {listing(self.columns, 20)}."
            )
        return found

    def text(self, column: str | int) -> list[str]:
        at = self.index(column)
        return [row[at] for row in self.rows]

    def numbers(self, column: str | int) -> np.ndarray:
        """A column as floats, with NaN for missing values."""
        at = self.index(column)
        cells = [_bare(cell) for cell in self.text(at)]
        mark = self._decimal_mark(cells, at)
        group = "," if mark == "." else "."
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell.lower() in MISSING:
                continue
            plain = (cell.replace(group, "") if grouped.fullmatch(cell) else cell).replace(",", ".")
            if not _PLAIN.fullmatch(plain) or not np.isfinite(value := float(plain)):
                raise InputError(
                    f"{self.name}, line {self.lines[row]}: {excerpt(self.rows[row][at])} under "
                    f"{excerpt(self.columns[at])} is not a number. Correct it."
                )
            values[row] = value
        return values

    def _decimal_mark(self, cells: list[str], at: int) -> str:
        if not any("," in cell for cell in cells):
            return "."
        for evidence in (cells, (_bare(cell) for row in self.rows for cell in row)):
            if len(marks := set(map(_sure_decimal_mark, evidence)) - {""}) == 1:
                return marks.pop()
        unsure = [cell for cell in cells if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell)]
        if unsure and self.delimiter != ";":
            raise InputError(
                f"{self.name}: the comma in {excerpt(unsure[0])} under {excerpt(self.columns[at])} "
                "may mark decimals or thousands. Use decimal points and no thousands separator."
            )
        return ","

    def rows_for(self, names: Sequence[str], columns: Sequence[int]) -> tuple[list[str], Table]:
        """The names that have a row, and the table of just those rows, in that order.

        The column of names is the one that holds most of them. Names match exactly, or else but
        for case, quotes and spaces against underscores. Rows of one name must agree in `columns`.
        """
        keys = Counter(map(name_key, names))
        hits = [
            -1 if at in columns else len(keys.keys() & set(map(name_key, self.text(at))))
            for at in range(len(self.columns))
        ]
        if max(hits) < 1:
            raise InputError(
                f"{self.name}: no column holds the tree's names, such as {listing(names)}. "
                "Spell them alike in the table and the tree."
            )
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for row, cell in enumerate(self.text(hits.index(max(hits)))):
            exact.setdefault(cell, []).append(row)
            loose.setdefault(name_key(cell), []).append(row)
        matched, chosen = [], []
        for name in names:
            is_distinct = keys[key := name_key(name)] == 1
            if rows := exact.get(name) or (loose.get(key) if is_distinct else None):
                if len({tuple(self.rows[row][at] for at in columns) for row in rows}) > 1:
                    raise InputError(
                        f"{self.name}: {excerpt(name)} has different values on lines "
                        f"{', '.join(str(self.lines[row]) for row in rows[:5])}. Keep one."
                    )
                matched.append(name)
                chosen.append(rows[0])
        return matched, replace(
            self, rows=[self.rows[row] for row in chosen], lines=[self.lines[row] for row in chosen]
        )


def read_table(path: str | os.PathLike[str] | Table, names: Iterable[str] = ()) -> Table:
    """Read delimited text or .xlsx; the encoding, delimiter and header come from the content.

    A file in a legacy code page is read in the one that spells most of `names`.
    """
    if isinstance(path, Table):
        table = path
    else:
        with blaming(name := os.fspath(path)):
            data = read_bytes(path)
        table = _parse(name, data)
    return _spelling(table, names) if table.undecided else table


def _spelling(guessed: Table, names: Iterable[str]) -> Table:
    wanted = {name_key(name) for name in names if not name.isascii()}

    def matches(table: Table) -> int:
        cells = [cell for row in (table.columns, *table.rows) for cell in row if not cell.isascii()]
        # A cell may list several names.
        words = (word for cell in cells for word in re.split(r"[,;]", cell) + cell.split())
        return len(wanted.intersection(map(name_key, chain(cells, words))))

    best, most = guessed, matches(guessed)
    for page in _CODE_PAGES:
        if most == len(wanted):
            break
        with suppress(UnicodeDecodeError, InputError):
            table = _parse(guessed.name, guessed.undecided.decode(page).encode())
            if (found := matches(table)) > most:
                note = f"{table.name} is read in the code page {page}, in which its names match."
                best, most = replace(table, notes=(*table.notes, note)), found
    return best


def _parse(name: str, data: bytes) -> Table:
    with blaming(name):
        rows, delimiter, is_guessed = read_cells(data)
        comments = next((at for at, (_, row) in enumerate(rows) if row[0][:1] != "#"), len(rows))
        # The last comment may be the header.
        rows = rows[max(comments - 1, 0) :]
        is_spaced = delimiter in (" ", "\t")
        at = _find_header(rows, is_spaced)
        start = _first_full_row(rows) if at is None else at + 1
        body = [row for row in rows[start:] if not (row[1][0][:1] == "#" and _filled(row) == 1)]
        if not body:
            raise InputError("The table has no rows of data. Check the file.")
        width = max(map(_width, body))
        header = [""] * width if at is None else rows[at][1]
        if is_spaced and all(_width(row) == len(header) + 1 for row in body):
            header = ["", *header]  # R's write.table gives row names no heading.
        # A delimiter at the end of each line leaves a column with neither heading nor values.
        header = header[: max(width, _width((0, header)) if any(header) else 0)]
        if not delimiter:
            header = header + [""] * (width - len(header))
        for row in body:
            if _width(row) > len(header):
                raise InputError(
                    f"Line {row[0]} has {_width(row)} cells, but the header has {len(header)}. "
                    "Put names and numbers that hold the delimiter in double quotes."
                )
        if len(header) * len(body) > 100 * sum(len(cells) for _, cells in body) + 10**6:
            raise InputError("Most rows are far shorter than the header. Check the delimiter.")
    titles = sum(row[0][:1] != "#" for _, row in rows[: start if at is None else at])
    return Table(
        name,
        tuple(cell.lstrip("# ") or str(number) for number, cell in enumerate(header, 1)),
        [(cells + [""] * len(header))[: len(header)] for _, cells in body],
        [line for line, _ in body],
        delimiter,
        (f"Skipped {counted(titles, 'line')} above the table in {name}.",) if titles else (),
        data if is_guessed else b"",
    )


def heading_key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def name_key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).replace("’", "'").strip("'\"‘“” ")
    return " ".join(plain.casefold().replace("_", " ").split())


def _filled(row: Row) -> int:
    return sum(map(bool, row[1]))


def _width(row: Row) -> int:
    return max(at for at, cell in enumerate(row[1], 1) if cell)


def _first_full_row(rows: list[Row]) -> int:
    return next((at for at, row in enumerate(rows[:MOST_TITLE_LINES]) if _filled(row) > 1), 0)


def _find_header(rows: list[Row], is_spaced: bool) -> int | None:
    """The header has words above the columns of values; a title has fewer, and other, words."""
    sample = rows[-200:]
    values = Counter(at for _, row in sample for at, cell in enumerate(row) if _VALUE.match(cell))
    columns = [at for at, count in values.items() if 3 * count >= len(sample)]
    least = 2 if any(_filled(row) > 1 for row in sample) else 1
    best: int | None = None
    best_score, is_in_data = (0, 0), False
    for at, row in enumerate(rows[:MOST_TITLE_LINES]):
        if _filled(row) < least:
            # R heads a table of row names and one column with a single word.
            if not at and is_spaced and _HEADER_WORD.fullmatch(heading_key(row[1][0])):
                best = at
            continue
        above = [row[1][column] for column in columns if column < len(row[1])]
        if 2 * sum(bool(_VALUE.match(cell)) for cell in above) >= max(len(above), 1):
            is_in_data = True
            continue
        if columns and all(cell.lower() in MISSING for cell in above):
            continue
        known = sum(bool(_HEADER_WORD.fullmatch(heading_key(cell))) for cell in row[1])
        score = (known, _filled(row))
        is_better = score > best_score or (bool(columns) and score == best_score)
        if is_better and (known > 1 or not is_in_data):
            best, best_score = at, score
    return best


def _bare(cell: str) -> str:
    cell = cell.translate(_FULL_WIDTH).replace("−", "-").lstrip("'")
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", cell)


def _sure_decimal_mark(cell: str) -> str:
    """The decimal mark of a number, or "" if it has none or its mark may group thousands."""
    found = re.fullmatch(r"[-+]?([\d.,]*?)([.,])(\d+)([eE][-+]?\d+)?", cell[:50])
    if not found:
        return ""
    whole, mark, fraction, exponent = found.groups()
    may_group = len(fraction) == 3 and not exponent and re.fullmatch(r"[1-9]\d{0,2}", whole)
    return "" if may_group or mark in whole else mark


def first_found(table: Table, headings: Iterable[str], pattern: str) -> list[int]:
    """The column with one of these headings, or else all whose heading matches the pattern."""
    if (found := table.find(*headings)) is not None:
        return [found]
    return [at for at, name in enumerate(table.columns) if re.search(pattern, heading_key(name))]
