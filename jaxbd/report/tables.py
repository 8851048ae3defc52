"""A result's summaries as CSV."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from jaxbd.diagnostics.events import event_series
from jaxbd.diagnostics.trajectories import QUANTILES, Trajectory, common_grid, trajectories
from jaxbd.formats.dates import calendar_day
from jaxbd.report.time_axis import TimeAxis

QUANTILE_COLUMNS = ["median" if level == 0.5 else f"q{100 * level:g}" for level in QUANTILES]
# A spreadsheet runs what begins with one of these signs, unless it is a number or stands alone.
_FORMULA = re.compile(r"['\s]*+(?![-+]?(?:[\d.,]*+(?:[eE][-+]?\d+)?|inf)\Z)[-+=@]")


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run gets an apostrophe in front, its mark for plain text."""
    lines = []
    for row in rows:
        # Before Python 3.13, a carriage return is quoted only if it is part of the terminator.
        csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(map(_cell, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.8g}"
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def rates_table(result: Any) -> str:
    """One row for each rate and epoch, the youngest epoch first."""
    rates = trajectories(result)
    rates.pop("sampling_odds", None)
    if {"birth", "death"} <= rates.keys():
        edges, draws = common_grid({name: rates[name] for name in ("birth", "death")})
        net = draws["birth"] - draws["death"]
        rates["birth_minus_death"] = Trajectory("birth_minus_death", net, edges, {})
    present = TimeAxis.of(result, 0).present
    header = ["rate", "epoch", "age_young", "age_old", *QUANTILE_COLUMNS]
    header += ["year_young", "year_old", "date_young", "date_old"] * (present is not None)
    header += ["probability_above_1"] * ("reproduction_number" in rates)
    rows: list[list[Any]] = [header]
    for rate in rates.values():
        quantiles = rate.quantiles().values()
        for epoch, draws_in_epoch in enumerate(rate.draws.T):
            ages = rate.edges[epoch : epoch + 2]
            row = [rate.name, epoch, *ages, *(values[epoch] for values in quantiles)]
            if present is not None:
                years = present - ages
                row += [*years, *(calendar_day(year) if year >= 1 else "" for year in years)]
            if "reproduction_number" in rates:
                row.append(
                    (draws_in_epoch > 1).mean() if rate.name == "reproduction_number" else ""
                )
            rows.append(row)
    return as_csv(rows)


def events_table(result: Any) -> str:
    """One row for each kind of event and break."""
    header = ["event", "age", "prior_probability", "posterior_probability", "bound", "two_ln_bf"]
    rows: list[list[Any]] = [[*header, "size_q5", "size_median", "size_q95"]]
    bounds = {">": "at_least", "<": "at_most", "": ""}
    for events in event_series(result).values():
        for each in events.each_break():
            support, (low, high) = each.support, each.size_interval
            odds = [support.prior_probability, support.posterior_probability]
            sizes = [low, each.size, high] if support.posterior_probability else [""] * 3
            rows.append(
                [events.name, each.age, *odds, bounds[support.bound], support.two_ln, *sizes]
            )
    return as_csv(rows)
