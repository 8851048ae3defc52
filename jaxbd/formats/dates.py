"""Dates in any common spelling, as spans of decimal years."""

from __future__ import annotations

import calendar
import datetime
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from jaxbd.errors import InputError
from jaxbd.formats.tables import MISSING
from jaxbd.formats.text import excerpt

DATE_FORMATS = ("day-first", "month-first", "decimal")

# Not the standard library's names, which follow the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_NUMBER = re.compile(r"[-+]?\d{1,9}(?:[.,](\d{1,20}))?")
_TIME = re.compile(r"[t ] ?\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FIELD = re.compile(r"\d+|[a-z]+|\?+")
_UNKNOWN = re.compile(r"x+|\?+|00?|na")
_YEARS = (1000, 2200)


@dataclass(frozen=True)
class Dates:
    """For each name, the span in decimal years that its date covers: a day, a month or a year.

    A decimal year covers what rounds to it. Names whose date is missing are left out.
    """

    names: tuple[str, ...]
    earliest: np.ndarray
    latest: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def middle(self) -> np.ndarray:
        return (self.earliest + self.latest) / 2


def parse_dates(texts: Mapping[str, str], *, date_format: str | None = None) -> Dates:
    """Read the dates of many names together, since one of them can settle day against month."""
    if date_format not in (None, *DATE_FORMATS):
        raise InputError(f"date_format (--date-format) takes {', '.join(DATE_FORMATS)}.")
    given = {name: _plain(text) for name, text in texts.items()}
    given = {
        name: text
        for name, text in given.items()
        if text not in MISSING and not re.fullmatch(r"[x?/.-]+", text)
    }
    numbers = {name: found for name, text in given.items() if (found := _NUMBER.fullmatch(text))}
    decimals = max((len(found[1] or "") for found in numbers.values()), default=0)
    fields = {
        name: _fields(text)
        for name, text in given.items()
        if name not in numbers
        or (re.fullmatch(r"(1[5-9]|20)\d{6}", text) and date_format != "decimal")
    }
    order = date_format if date_format in DATE_FORMATS[:2] else _settle_order(fields, texts)
    spans, notes = [], []
    for name, text in given.items():
        try:
            if name in fields:
                spans.append(_span(*_year_month_day(fields[name], order)))
            else:
                spans.append(_decimal_span(text, decimals, date_format))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{excerpt(texts[name])}, given for {excerpt(name)}, is not a date: {error}."
            ) from None
    if order and any(map(_needs_order, fields.values())):
        notes.append(f"Dates are read {order}.")
    if any(len(parts) == 3 and max(map(len, parts[::2])) < 3 for parts in fields.values()):
        notes.append("Years of two digits are taken to lie in the past hundred years.")
    earliest, latest = np.array(spans, dtype=float).reshape(-1, 2).T
    return Dates(tuple(given), earliest, latest, tuple(notes))


def decimal_year(day: datetime.date) -> float:
    """The start of a day."""
    return day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


def calendar_day(year: float) -> datetime.date:
    """The day in which a decimal year falls."""
    whole = math.floor(year)
    if not datetime.MINYEAR <= whole < datetime.MAXYEAR:
        raise InputError(f"Year {year:g} has no calendar day. Use decimal years.")
    days = math.floor((year - whole) * (365 + calendar.isleap(whole)) + 1e-6)
    return datetime.date(whole, 1, 1) + datetime.timedelta(days)


def _plain(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", text).strip("'\" ").lower().split())
    # NumPy's savetxt writes a decimal year as 2.01925e+03.
    return f"{Decimal(text):f}" if re.fullmatch(r"\d\.\d+e\+?0*3", text) else text


def _fields(text: str) -> list[str]:
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]]
    text = _WEEKDAY.sub("", _TIME.sub("", text))
    return _FIELD.findall(re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b", "", text))


def _needs_order(parts: list[str]) -> bool:
    return len(parts) == 3 and len(parts[0]) < 3 and not any(map(_month_number, parts))


def _settle_order(fields: dict[str, list[str]], texts: Mapping[str, str]) -> str | None:
    open_ones = {name: parts for name, parts in fields.items() if _needs_order(parts)}
    witnesses: dict[str, str] = {}
    for name, parts in open_ones.items():
        for at, order in enumerate(DATE_FORMATS[:2]):
            is_day = parts[at].isdigit() and len(parts[at]) == 2 and int(parts[at]) > 12
            is_day |= bool(_UNKNOWN.fullmatch(parts[at])) > bool(_UNKNOWN.fullmatch(parts[1 - at]))
            # With a short year, 14-03-17 may be year-first too.
            if is_day and len(parts[2]) == 4:
                witnesses.setdefault(order, name)
    if len(witnesses) == 2:
        day, month = (f"{excerpt(texts[name])} of {excerpt(name)}" for name in witnesses.values())
        raise InputError(
            f"The dates mix day-first and month-first: {day}, but {month}. Write all as YYYY-MM-DD."
        )
    unsure = [name for name, parts in open_ones.items() if parts[0] != parts[1]]
    if unsure and not witnesses:
        raise InputError(
            f"The dates do not settle day against month, as in {excerpt(texts[unsure[0]])} of "
            f"{excerpt(unsure[0])}. Pass date_format (--date-format) day-first or month-first."
        )
    return next(iter(witnesses), None)


def _month_number(word: str) -> int:
    """1 to 12 for an English name or its abbreviation, else 0."""
    if len(word) < 3:
        return 0
    return next((at for at, name in enumerate(_MONTHS, 1) if name.startswith(word)), 0)


def _year_month_day(parts: list[str], order: str | None) -> tuple[int, int, int]:
    """An unknown month or day is 0."""
    if not 1 <= len(parts) <= 3:
        raise ValueError("write it as YYYY-MM-DD or as a decimal year")
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = [*parts, "0", "0"][:3]
    elif len(parts) == 3:
        month_first = _month_number(parts[0]) or (order == "month-first" and _needs_order(parts))
        day, month, year = (parts[1], parts[0], parts[2]) if month_first else parts
    elif len(parts) == 2 and len(parts[1]) == 4:
        month, year, day = *parts, "0"
    else:
        raise ValueError("write it with a four-digit year, as YYYY-MM-DD")
    month = str(_month_number(month) or month)
    numbers = ["0" if _UNKNOWN.fullmatch(part) else part for part in (month, day)]
    if len(year) not in (2, 4) or not all(p.isdigit() and len(p) < 5 for p in (year, *numbers)):
        raise ValueError("write it as YYYY-MM-DD or as a decimal year")
    this_year = datetime.date.today().year
    full_year = int(year) if len(year) == 4 else this_year - (this_year - int(year)) % 100
    return full_year, int(numbers[0]), int(numbers[1])


def _span(year: int, month: int, day: int) -> tuple[float, float]:
    if not month:
        return year, year + 1
    first = datetime.date(year, month, day or 1)
    days = 1 if day else calendar.monthrange(year, month)[1]
    return decimal_year(first), decimal_year(first + datetime.timedelta(days))


def _decimal_span(text: str, decimals: int, date_format: str | None) -> tuple[float, float]:
    year = float(text.replace(",", "."))
    if date_format != "decimal" and 20_000 < year < 60_000:
        raise ValueError("it looks like a spreadsheet's count of days. Format the cells as dates")
    if date_format != "decimal" and not _YEARS[0] <= year <= _YEARS[1]:
        raise ValueError(
            "it may be an age. If the numbers are years, running forwards, "
            "pass date_format (--date-format) decimal; if they are ages, give the last sample's "
            "date with last_date (--last-date) instead"
        )
    if text.lstrip("+-").isdigit():
        # Among decimal years, a whole one may be exact, and rounded, or just the year.
        return year - (0.5 * 10.0**-decimals if decimals else 0), year + 1
    return year - 0.5 * 10.0**-decimals, year + 0.5 * 10.0**-decimals
