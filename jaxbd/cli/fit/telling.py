"""How every analysis ends: its files written, and its findings told."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.outputs import DERIVED, RESULT
from jaxbd.cli.printing import say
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
    say(report.verdict, sys.stdout, gap=True)
    tell(flags, [f"Wrote {', '.join([RESULT, *report.files])} to {folder}"])


def tell(flags: Flags, lines: Iterable[str]) -> None:
    if not flags.quiet:
        say(lines, sys.stderr, gap=False)
