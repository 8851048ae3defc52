"""The look that all plots share."""

from contextlib import AbstractContextManager
from io import BytesIO
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
INK = "#333333"
WIDTH = 6.7
"""Inches: a journal page's two columns."""

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "text.usetex": False,
    "text.parse_math": True,  # Else the escapes of `literal` would show.
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "jaxbd",
}


def paper_style() -> AbstractContextManager[None]:
    return mpl.rc_context(_SETTINGS)


class NotebookFigure(Figure):
    """A notebook shows Matplotlib's own figures only once pyplot has drawn one."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        with paper_style():
            self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return text.replace("$", r"\$")


def render(figure: Figure, file_format: str) -> bytes:
    """As "pdf" or "svg", without a date, so that one result always gives one file."""
    buffer = BytesIO()
    undated = {"CreationDate" if file_format == "pdf" else "Date": None}
    with paper_style():
        figure.savefig(buffer, format=file_format, metadata=undated)
    return buffer.getvalue()
