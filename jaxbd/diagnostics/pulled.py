"""The pulled rates of posterior draws: what a tree of extant tips identifies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import exprel

from jaxbd.diagnostics.events import event_series
from jaxbd.diagnostics.stored import stored_settings
from jaxbd.diagnostics.trajectories import posterior_of, trajectories
from jaxbd.inference.result import from_groups, groups

GROUP = "pulled_rates"
_FEWEST_EPOCHS = 20


class EpochMeans(NamedTuple):
    """The pulled rates of Louca and Pennell (2020), each as its mean over every epoch."""

    speciation: np.ndarray
    diversification: np.ndarray


def on_epochs(
    widths: np.ndarray, birth: np.ndarray, death: np.ndarray, killed: np.ndarray, rho: Any
) -> EpochMeans:
    """For draws along the first axis. `killed` is the mass extinction at each young edge.

    A jump in the birth rate, or a mass extinction, is a point mass in the pulled diversification
    rate. The two epochs that meet there get half of it each.
    """
    growth = (birth - death) * widths
    with np.errstate(divide="ignore", invalid="ignore"):
        survival = np.log1p(-killed)
        log_slope = np.log(rho) + np.cumsum(growth + survival, -1) - growth
        gains = log_slope + np.maximum(growth, 0) + np.log(birth * widths * exprel(-np.abs(growth)))
        hazard = np.logaddexp(0, np.logaddexp.accumulate(gains, -1))
        jumps = np.pad(np.diff(np.log(birth)) + survival[:, 1:], ((0, 0), (1, 1))) / 2
        diversification = growth + jumps[:, :-1] + jumps[:, 1:]
        return EpochMeans(np.diff(hazard, prepend=0) / widths, diversification / widths)


def identifies_only_pulled_rates(result: Any) -> bool:
    """Whether this is a result of `jaxbd fit` on extant tips alone, without bursts."""
    if "settings" not in posterior_of(result).attrs or not (settings := stored_settings(result)):
        return False
    has_more = "sampling" in settings.rates or "burst" in settings.events
    return settings.model == "diversification" and not has_more


def with_pulled_rates(result: Any) -> Any:
    """The result with the group `pulled_rates`, if they apply to it."""
    if not identifies_only_pulled_rates(result):
        return result
    settings, posterior, fitted = (
        stored_settings(result),
        posterior_of(result),
        trajectories(result),
    )
    assert settings is not None
    event = event_series(result).get("mass_extinction")
    edges = np.concatenate(
        [*(rate.edges for rate in settings.rates.values()), event.ages if event else []]
    )
    if len(np.unique(edges)) <= _FEWEST_EPOCHS:
        edges = np.append(edges, np.linspace(0, edges.max(), 101))
    edges = np.unique(edges)
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * edges[-1])]
    ages, shape = (edges[1:] + edges[:-1]) / 2, (posterior.sizes["chain"], posterior.sizes["draw"])
    killed = np.zeros((np.prod(shape), len(ages)))
    if event:
        killed[:, np.searchsorted(ages, event.ages)] = event.sizes

    def rate(name: str) -> np.ndarray:
        if name in fitted:
            return fitted[name].draws[:, fitted[name].epoch_at(ages)]
        return np.full(killed.shape, settings.rates[name].start.parameters[0])

    found = on_epochs(np.diff(edges), rate("birth"), rate("death"), killed, settings.rho)
    variables = {
        name: (("chain", "draw", "age"), values.reshape(*shape, -1))
        for name, values in found._asdict().items()
    }
    coordinates = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "age": ages}
    coordinates |= {"age_young": ("age", edges[:-1]), "age_old": ("age", edges[1:])}
    return from_groups(groups(result) | {GROUP: xr.Dataset(variables, coordinates)})
