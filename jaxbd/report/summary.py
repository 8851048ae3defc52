"""`jaxbd.summarize`: a result in a few lines, for a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr

from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.errors import InputError
from jaxbd.inference.convergence import INNER_ROLES
from jaxbd.report.time_axis import number
from jaxbd.report.verdict import convergence, verdict
from jaxbd.text import aligned

_MOST_SHOWN = 5
"""Along each axis of a site."""


@dataclass(frozen=True, repr=False)
class Summary:
    """The findings in words, and a table of text whose first row is its header."""

    findings: list[str]
    table: list[list[str]]

    def __repr__(self) -> str:
        return "\n\n".join([*(fill(line, 100) for line in self.findings), aligned(self.table)])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        text = "".join(f"<p>{escape(line)}</p>" for line in self.findings)
        rows = row(self.table[0], "th") + "".join(row(cells, "td") for cells in self.table[1:])
        return f"{text}<table>{rows}</table>"


def summarize(result: Any) -> Summary:
    """What a result of `sample` or `abc` says, to print or to show in a notebook.

    Returns:
        The `findings` that `jaxbd fit` would print, and a `table` of medians and 90% intervals.
        It shows five evenly spaced elements of a longer site, and leaves out single events, the
        nodes of a tree, and the steps and local scales of a field.
    """
    posterior = posterior_of(result)
    if "draw" not in posterior.dims:
        raise InputError("This result has no draws. Read the report that was written beside it.")
    names = list(map(str, posterior.data_vars))
    inner = {f"{name}_{role}" for name in names for role in INNER_ROLES}
    rows = [["", "median", "5%", "95%"]]
    for name in names:
        dims = map(str, posterior[name].dims)
        if name not in inner and not any(dim.endswith(("_node", "break_age")) for dim in dims):
            rows += _rows(name, posterior[name])
    return Summary(_findings(result), rows)


def _findings(result: Any) -> list[str]:
    attrs = posterior_of(result).attrs
    if attrs.get("method") == "abc":
        doubt = "" if attrs["converged"] else " It ended with a warning; do not rely on it."
        return [f"By ABC, with {attrs['effective_particles']:.0f} effective particles.{doubt}"]
    timed = any(str(dim).endswith("age") for dim in posterior_of(result).dims)
    return verdict(result) if timed else [convergence(result)]


def _rows(name: str, site: xr.DataArray) -> Iterator[list[str]]:
    axes = site.dims[2:]
    places = {dim: np.linspace(0, site.sizes[dim] - 1, _MOST_SHOWN).round() for dim in axes}
    labelled = site.assign_coords({dim: site[dim] for dim in axes})
    shown = labelled.isel({dim: np.unique(own.astype(int)) for dim, own in places.items()})
    for at in np.ndindex(shown.shape[2:]):
        labels = (_label(str(dim), shown[dim].values[i]) for dim, i in zip(axes, at, strict=True))
        quantiles = np.quantile(shown.values[:, :, *at].astype(float), [0.5, 0.05, 0.95])
        yield [f"{name}[{', '.join(labels)}]" if axes else name, *map(number, quantiles)]


def _label(dim: str, value: Any) -> str:
    return f"age {number(value)}" if dim.endswith("age") else str(value)
