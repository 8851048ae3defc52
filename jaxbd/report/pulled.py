"""What a tree of extant tips cannot tell, as a part of the report and a table."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxbd.diagnostics.pulled import GROUP, identifies_only_pulled_rates
from jaxbd.diagnostics.trajectories import QUANTILES, joined_chains
from jaxbd.inference.result import groups
from jaxbd.report.sections import Section
from jaxbd.report.tables import QUANTILE_COLUMNS, as_csv

LIMIT = (
    "A tree of living species identifies only the pulled rates (Louca and Pennell 2020): every "
    "other extinction curve has a speciation curve that fits it exactly as well, so it is the "
    "model and its priors that tell speciation from extinction."
)


def pulled_sections(result: Any) -> list[Section]:
    """One section where it applies, else none."""
    return [Section("What this tree cannot tell", [LIMIT])] * identifies_only_pulled_rates(result)


def pulled_files(result: Any) -> dict[str, str]:
    """`pulled_rates.csv`, laid out like `rates.csv`, if the result has those rates."""
    if (rates := groups(result).get(GROUP)) is None:
        return {}
    rows: list[list[Any]] = [["rate", "epoch", "age_young", "age_old", *QUANTILE_COLUMNS]]
    for name, draws in rates.data_vars.items():
        quantiles = np.quantile(joined_chains(draws), QUANTILES, axis=0)
        columns = np.column_stack([rates["age_young"], rates["age_old"], *quantiles])
        rows += [[f"pulled_{name}", epoch, *row] for epoch, row in enumerate(columns)]
    return {"pulled_rates.csv": as_csv(rows)}
