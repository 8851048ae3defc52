"""What the user may overrule when a tree is read."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real

from jaxbd.errors import InputError

FLAWS = ("negative-branches", "repeated-names", "undated")


@dataclass(frozen=True)
class Options:
    """The keywords of `read_tree`, checked."""

    youngest_age: float = 0.0
    tolerance: float | None = None
    extant: bool | None = None
    ancestors: bool | None = None
    root_edge: bool | None = None
    allow: Collection[str] = ()

    def __post_init__(self) -> None:
        _check_age("youngest_age", self.youngest_age)
        if self.tolerance is not None:
            _check_age("tolerance", self.tolerance)
        for name in ("extant", "ancestors", "root_edge"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} must be True, False or None.")
        if isinstance(self.allow, str):
            object.__setattr__(self, "allow", (self.allow,))
        for flaw in self.allow:
            if flaw not in FLAWS:
                raise InputError(f"allow (--allow) takes {', '.join(FLAWS)}; not {flaw!r}.")
        if self.extant and self.youngest_age > 0:
            raise InputError(
                "Extant tips have age 0. Drop extant (--extant) or youngest_age (--youngest-age)."
            )

    def require(self, flaw: str, problem: str, treatment: str) -> str:
        """The note on a flaw that the user has allowed; an error if they have not."""
        if flaw not in self.allow:
            raise InputError(f"{problem} Or pass allow={flaw!r} (--allow {flaw}): {treatment}.")
        return f"{problem} Allowed ({flaw}): {treatment}."


def _check_age(name: str, value: float) -> None:
    is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
    if not is_number or not 0 <= value < math.inf:
        flag = name.replace("_", "-")
        raise InputError(f"{name} (--{flag}) must be a number, 0 or more; not {value!r}.")


def allowed_flaws(notes: Collection[str]) -> list[str]:
    """The flaws that `Options.require` let pass, from a tree's notes."""
    return [flaw for flaw in FLAWS if any(f" Allowed ({flaw}): " in note for note in notes)]
