"""How a result's ages are shown: as ages, in a unit, or as calendar dates."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.formats.dates import calendar_day, decimal_year


def number(value: float, digits: int = 3) -> str:
    """Significant digits, with an exponent only for the very large and the very small."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{digits + 6}g}" if 1e-4 <= abs(value) < 1e7 else f"{rounded:.{digits}g}"


@dataclass(frozen=True)
class TimeAxis:
    """The time axis of plots and sentences.

    Attributes:
        span: The oldest age.
        unit: The unit of ages; empty if unknown.
        present: The decimal year of age 0, where ages are years on a calendar.
    """

    span: float
    unit: str = ""
    present: float | None = None

    @classmethod
    def of(cls, result: Any, span: float) -> TimeAxis:
        attrs = posterior_of(result).attrs
        present = float(attrs["present"]) if "present" in attrs else None
        return cls(span, str(attrs.get("time_unit", "")), present)

    @property
    def is_geological(self) -> bool:
        return self.unit == "Ma" and self.present is None

    @property
    def label(self) -> str:
        if self.present is not None:
            return "Date" if self.month_ticks(0) else "Year"
        return f"Time before the present ({self.unit})" if self.unit else "Time before the present"

    def position(self, ages: Any) -> Any:
        return np.asarray(ages) if self.present is None else self.present - np.asarray(ages)

    def month_ticks(self, youngest: float) -> dict[float, str]:
        """Positions and labels of first days, for a calendar too short to be marked in years."""
        if self.present is None or self.span > 4 or not 1000 < self.present < 9000:
            return {}
        step = next(months for months in (1, 2, 3, 6) if 12 * self.span <= 8 * months)
        years = range(int(self.present - self.span), int(self.present) + 1)
        days = [date(year, month, 1) for year in years for month in range(1, 13, step)]
        if self.span < 0.25:
            days = [day.replace(day=at) for day in days for at in (1, 11, 21)]
        ticks = {
            decimal_year(day): day.isoformat()[: 10 if self.span < 0.25 else 7] for day in days
        }
        return {
            at: text for at, text in ticks.items() if youngest <= self.present - at <= self.span
        }

    def at(self, age: float) -> str:
        """For example "age 50", "50 Ma", "1994.3" or "2014-08-17"."""
        if self.present is not None:
            year = self.present - age
            return calendar_day(year).isoformat() if self.span < 10 and year >= 1 else f"{year:.1f}"
        return f"{self._age(age)} {self.unit}" if self.unit else f"age {self._age(age)}"

    def between(self, old: float, young: float) -> str:
        if old == young:
            return f"at {self.at(old)}"
        if self.present is not None:
            return f"between {self.at(old)} and {self.at(young)}"
        if self.unit:
            return f"between {self._age(old)} and {self.at(young)}"
        return f"between ages {self._age(old)} and {self._age(young)}"

    def _age(self, age: float) -> str:
        return number(age, 4 if age >= 100 and self.span > 300 else 3)
