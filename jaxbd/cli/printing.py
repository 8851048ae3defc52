"""Sentences on a terminal, or in a pipe."""

import shutil
import textwrap
from collections.abc import Iterable
from typing import TextIO


def say(lines: Iterable[str], stream: TextIO, *, gap: bool) -> None:
    """Lines are wrapped only for a terminal, so that a program can search them."""
    on_terminal, width = stream.isatty(), min(shutil.get_terminal_size().columns, 100)
    spacer = "\n" * (gap and on_terminal)
    for line in lines:
        text = textwrap.fill(line, width, break_long_words=False) if on_terminal else line
        print(spacer + text, file=stream)
    print(end=spacer, file=stream, flush=True)
