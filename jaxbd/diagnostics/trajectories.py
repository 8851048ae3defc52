"""The quantities of a result that run through time, as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbd.errors import InputError

RATES = (
    "reproduction_number",
    "uninfectious_rate",
    "sampling_proportion",
    "birth",
    "death",
    "sampling",
)
"""Variables of these names are rates even where they are constant, and are shown in this order."""

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


@dataclass(frozen=True)
class Trajectory:
    """Posterior draws of a piecewise-constant quantity.

    Attributes:
        draws: Shape (draws, epochs), the chains joined, the youngest epoch first.
        edges: The epochs' bounds in age, one more than there are epochs.
        prior: The attributes that describe its field prior; empty if it is not a field.
    """

    name: str
    draws: np.ndarray
    edges: np.ndarray
    prior: Mapping[str, Any]

    def epoch_at(self, ages: Any) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], ages, side="right")

    def quantiles(self) -> dict[float, np.ndarray]:
        return dict(zip(QUANTILES, np.quantile(self.draws, QUANTILES, axis=0), strict=True))


def posterior_of(result: Any) -> Any:
    try:
        return result["posterior"]
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"Expected a result of jaxbd.sample, with a posterior, not {type(result).__name__}."
        ) from error


def joined_chains(variable: Any) -> np.ndarray:
    values = np.asarray(variable, dtype=float)
    return values.reshape(-1, *values.shape[2:])


def trajectories(result: Any) -> dict[str, Trajectory]:
    """Every variable that has ages, and every constant rate, by name: `birth[0]` in a plate."""
    posterior = posterior_of(result)
    found = {}
    for name, variable in posterior.data_vars.items():
        young, old = (f"{variable.dims[-1]}_{side}" for side in ("young", "old"))
        if variable.ndim >= 3 and young in variable.coords:
            edges = np.append(variable[young].values, variable[old].values[-1])
            prior = dict(variable.attrs) if "zeta" in variable.attrs else {}
            draws = joined_chains(variable)
            for at in np.ndindex(draws.shape[1:-1]):
                label = f"{name}{list(at)}" if at else name
                found[label] = Trajectory(label, draws[:, *at], edges, prior)
    constants = [name for name in RATES if name in posterior and posterior[name].ndim == 2]
    if constants:
        oldest = _oldest_age(result, found)
        for name in constants:
            edges = np.array([0.0, posterior[name].attrs.get("age_old", oldest)])
            found[name] = Trajectory(name, joined_chains(posterior[name])[:, None], edges, {})
    order = [name for name in RATES if name in found] + [n for n in found if n not in RATES]
    return {name: found[name] for name in order}


def trajectory(result: Any, name: str) -> Trajectory:
    found = trajectories(result)
    if name not in found:
        raise InputError(f"The result has no rate {name!r}; it has: {', '.join(found) or 'none'}.")
    return found[name]


def _oldest_age(result: Any, found: Mapping[str, Trajectory]) -> float:
    if found:
        return max(float(each.edges[-1]) for each in found.values())
    if "observed_data" in result:
        observed = result["observed_data"]
        for name in observed.data_vars:
            if name.endswith("_ages"):
                return float(observed[name].max())
    raise InputError("The result has no ages: its model must observe a tree.")


def common_grid(rates: Mapping[str, Trajectory]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The union of the rates' edges, and each rate's draws on those epochs."""
    edges = np.unique(np.concatenate([rate.edges for rate in rates.values()]))
    edges = edges[np.append(True, np.diff(edges) > 1e-12 * edges[-1])]
    middles = (edges[:-1] + edges[1:]) / 2
    return edges, {name: rate.draws[:, rate.epoch_at(middles)] for name, rate in rates.items()}
