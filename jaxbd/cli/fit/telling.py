"""How every analysis ends: its files written, and its findings told."""

from __future__ import annotations

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TextIO

from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.outputs import DERIVED, RESULT
from jaxbd.formats.atomic import write_atomically
from jaxbd.inference.result import save
from jaxbd.report.page import Report


def deliver(flags: Flags, folder: Path, result: Any, build: Callable[[Any], Report]) -> None:
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)
    # The draws go first, so that no fault in a plot can lose them.
    save(result, folder / RESULT)
    report = build(result)
    for name, content in report.files.items():
        write_atomically(folder / name, content)
    _say(report.verdict, sys.stdout, gap=True)
    tell(flags, [f"Wrote {', '.join([RESULT, *report.files])} to {folder}"])


def tell(flags: Flags, lines: Iterable[str]) -> None:
    if not flags.quiet:
        _say(lines, sys.stderr, gap=False)


def _say(lines: Iterable[str], stream: TextIO, *, gap: bool) -> None:
    """Lines are wrapped only for a terminal, so that a program can search them."""
    on_terminal, width = stream.isatty(), min(shutil.get_terminal_size().columns, 100)
    spacer = "\n" * (gap and on_terminal)
    for line in lines:
        text = textwrap.fill(line, width, break_long_words=False) if on_terminal else line
        print(spacer + text, file=stream)
    print(end=spacer, file=stream, flush=True)
