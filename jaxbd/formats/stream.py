"""The trees of a log, one at a time and in bounded memory. The log may still be being written."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain

from jaxbd.errors import InputError
from jaxbd.formats import newick
from jaxbd.formats.nexus import NexusScanner
from jaxbd.formats.raw import Parser
from jaxbd.formats.sources import TRACE_START, open_trees, parse_row
from jaxbd.formats.text import check_size, decode, excerpt, open_unpacked

_BLOCK = 2**20


class TreeLog:
    """Iterating gives a parser for each complete tree; then `cut_short` says if more followed."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.cut_short = path, False

    def __iter__(self) -> Iterator[Parser]:
        pieces = self._pieces()
        first = next(pieces, "").lstrip() if not self._is_wide() else ""
        if first[:6].upper() == "#NEXUS":
            scanner = NexusScanner()
            found = (scanner.read(*each) for each in self._statements(chain([first[6:]], pieces)))
            yield from filter(None, found)
        elif TRACE_START.match(first):
            yield from self._rows(chain([first], pieces))
        elif first.startswith(("(", "[")):
            for text, span in self._statements(chain([first], pieces)):
                yield partial(newick.parse_newick, text[span])
        else:
            yield from open_trees(self.path).parsers

    def _is_wide(self) -> bool:
        """No sampler writes UTF-16, so such a file is finished and can be read whole."""
        with open_unpacked(self.path) as file:
            return b"\0" in file.read1(8)

    def _pieces(self) -> Iterator[str]:
        """Text in blocks that end with a line or a statement, so that no character is halved."""
        with open_unpacked(self.path) as file:
            held = b""
            while True:
                try:
                    block = file.read1(_BLOCK)
                except EOFError:
                    block, self.cut_short = b"", True
                if not block:
                    break
                check_size(len(held := held + block))
                if len(held) >= _BLOCK and (end := 1 + max(map(held.rfind, b"\n\r;"))):
                    yield decode(held[:end])
                    held = held[end:]
            yield decode(held)

    def _statements(self, pieces: Iterator[str]) -> Iterator[tuple[str, slice]]:
        rest = ""
        for piece in pieces:
            text, start = rest + piece, 0
            while text[(end := newick.statement_end(text, start)) : end + 1] == ";":
                if newick.match_end(newick.BLANK, text, start) < end:
                    yield text, slice(start, end)
                start = end + 1
            check_size(len(rest := text[start:]))
        rest = rest[newick.match_end(newick.BLANK, rest) :].strip()
        if re.search(r";\s*[\r\n]", rest):
            raise InputError(f"A quote or comment after {excerpt(rest)} is never closed. Close it.")
        self.cut_short |= not "end".startswith(rest.lower())

    def _rows(self, pieces: Iterator[str]) -> Iterator[Parser]:
        rest, header = "", None
        for piece in pieces:
            *lines, rest = re.split(r"[\r\n]", rest + piece)
            for line in filter(str.strip, lines):
                if header is None:
                    header = line
                else:
                    yield partial(parse_row, line)
        if rest[newick.statement_end(rest, 0) :].startswith(";"):
            yield partial(parse_row, rest)
        else:
            self.cut_short |= bool(rest.strip())
