"""The flags that take `VALUE` or `RATE=VALUE`: each rate's field and epochs."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbd.cli.fit.data import Data
from jaxbd.cli.fit.flags import Flags, flag
from jaxbd.errors import InputError
from jaxbd.models.priors import Prior
from jaxbd.models.settings import FIELDS, Rate

EPOCHS, MOST_EPOCHS = 100, 5000
_ALL = ""


class PerRate:
    """One flag's values. It remembers which were read, so that an idle one can be refused."""

    def __init__(self, flags: Flags, name: str, known: Collection[str]) -> None:
        self.flag, self.read = flag(name), set[str]()
        self.values: dict[str, str] = {}
        for text in getattr(flags, name) or ():
            for part in re.split(r",(?=\s*[A-Za-z_-]+\s*=)", text):
                rate, _, value = part.rpartition("=")
                rate = rate.strip().lower().replace("-", "_")
                if rate not in (_ALL, *known):
                    raise InputError(
                        f"{self.flag} {part}: this model has no {rate}. It has {', '.join(known)}."
                    )
                if rate in self.values:
                    raise InputError(f"{self.flag} is given twice for {rate or 'all rates'}.")
                self.values[rate] = value.strip()

    def get(self, rate: str, *, own_only: bool = False) -> str | None:
        key = rate if rate in self.values or own_only else _ALL
        self.read.add(key)
        return self.values.get(key)

    def number(self, rate: str, kind: Callable[[str], Any]) -> Any:
        text = self.get(rate)
        try:
            return None if text is None else kind(text)
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise InputError(f"{self.flag} takes {wanted}, not {text!r}.") from None

    def refuse_unread(self) -> None:
        for rate in self.values.keys() - self.read:
            typed = f"{rate}={self.values[rate]}".removeprefix("=")
            why = f"{rate} is constant" if rate else "no rate that varies is left for it"
            raise InputError(
                f"{self.flag} {typed} would be ignored: {why}. "
                "Leave it out, or let a rate vary with --prior RATE=hsmrf."
            )


@dataclass(frozen=True)
class Grid:
    edges: tuple[float, ...]
    widths: tuple[float, ...] | None


class RateFlags:
    """Builds each rate's prior from the flags, for the rates and events in `known`."""

    def __init__(self, flags: Flags, data: Data, known: Collection[str]) -> None:
        self.flags, self.data = flags, data
        names = ("prior", "epochs", "breaks", "expected_shifts", "order", "reversion")
        self.each = {name: PerRate(flags, name, known) for name in names}

    def rate(self, name: str, start: Prior, oldest: float, *, varies: bool) -> Rate:
        """`varies` says whether the rate is a field unless the flags name it."""
        varies = varies and not start.is_fixed
        prior = self.each["prior"].get(name, own_only=not varies)
        prior = prior.lower() if prior is not None else "hsmrf" if varies else "constant"
        if prior not in FIELDS:
            raise InputError(f"--prior takes {', '.join(FIELDS)}; not {prior!r}.")
        if prior == "constant":
            return Rate(start, prior, (0.0, oldest))
        if start.is_fixed:
            raise InputError(
                f"{flag(name)} {start} fixes the rate, so it cannot vary. Give a prior."
            )
        grid = self.grid(name, oldest)
        kinds = {"expected_shifts": float, "order": int, "reversion": float}
        shape = {key: self.each[key].number(name, kind) for key, kind in kinds.items()}
        shape = {key: value for key, value in shape.items() if value is not None}
        # A field's reversion is per unit of its widths, and the flag's per unit of time.
        even = (grid.edges[-1] - grid.edges[-2],) * (len(grid.edges) - 1)
        widths = grid.widths or (even if shape.get("reversion") else None)
        return Rate(start, prior, grid.edges, widths=widths, **shape)

    def grid(self, name: str, oldest: float) -> Grid:
        """Equal epochs divide the time from the youngest sample; the first runs on to age 0."""
        epochs, breaks, youngest = self.each["epochs"], self.each["breaks"], self.data.youngest
        own = name in epochs.values, name in breaks.values
        if all(own) or (not any(own) and _ALL in epochs.values and _ALL in breaks.values):
            raise InputError(f"--epochs and --breaks both set the epochs of {name}. Give one.")
        if own[0] or (text := breaks.get(name)) is None:
            count = epochs.number(name, int)
            if count is not None and not 2 <= count <= MOST_EPOCHS:
                raise InputError(
                    f"--epochs takes 2 to {MOST_EPOCHS}, not {count}. For 1, use --prior constant."
                )
            edges = np.linspace(youngest, oldest, (count or EPOCHS) + 1)
            return Grid((0.0, *edges[1:].tolist()), None)
        if len(typed := text.split(",")) >= MOST_EPOCHS:
            raise InputError(f"--breaks takes at most {MOST_EPOCHS - 1} times. Give fewer.")
        ages = [self.data.age_of(each, "--breaks", self.flags.date_format) for each in typed]
        if ages not in (sorted(set(ages)), sorted(set(ages), reverse=True)):
            raise InputError(f"--breaks {text} is out of order, or repeats a time. Sort it.")
        for each, age in zip(typed, ages, strict=True):
            if not 0 < age < oldest:
                raise InputError(
                    f"--breaks {each} is at age {age:g}, outside the span of {name}: 0 to "
                    f"{oldest:g}. Leave it out."
                )
        inner = sorted(ages)
        widths = np.diff([youngest if youngest < inner[0] else 0, *inner, oldest])
        return Grid((0.0, *inner, oldest), tuple(widths.tolist()))

    def refuse_unread(self) -> None:
        for each in self.each.values():
            each.refuse_unread()
