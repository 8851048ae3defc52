"""The comment in which a written tree records what its branch lengths cannot say."""

from __future__ import annotations

import re
from dataclasses import dataclass

from jaxbd.errors import InputError
from jaxbd.formats.raw import MAX_LENGTH
from jaxbd.formats.text import excerpt

VERSION = 1
_NUMBER = r"\d+(?:\.\d*)?(?:e[-+]?\d{1,3})?"
_FIELDS = re.compile(
    rf"\[&jaxbd={VERSION},youngest_age=({_NUMBER}),extant=(true|false),"
    r"ancestors=(tips|nodes),topology=(known|unknown)\]"
)


@dataclass(frozen=True)
class Stamp:
    youngest_age: float
    extant: bool
    ancestors_are_tips: bool
    has_topology: bool

    def __str__(self) -> str:
        return (
            f"[&jaxbd={VERSION},youngest_age={self.youngest_age!r},"
            f"extant={str(self.extant).lower()},"
            f"ancestors={'tips' if self.ancestors_are_tips else 'nodes'},"
            f"topology={'known' if self.has_topology else 'unknown'}]"
        )

    @classmethod
    def find(cls, header: str) -> Stamp | None:
        if (start := header.find("[&jaxbd=")) < 0:
            return None
        found = _FIELDS.match(header, start)
        if not found or not float(found[1]) < MAX_LENGTH:
            raise InputError(
                f"The comment {excerpt(header[start:])} is damaged or from a newer jaxbd. "
                "Upgrade jaxbd, or delete the comment."
            )
        return cls(float(found[1]), found[2] == "true", found[3] == "tips", found[4] == "known")
