"""A part of the HTML report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """All text is plain: the page escapes it. The first row of `table` is its header."""

    title: str
    paragraphs: Sequence[str] = ()
    figure: Figure | None = None
    caption: str = ""
    table: Sequence[Sequence[str]] = ()
