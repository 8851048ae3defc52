"""Rank R-hat and bulk and tail ESS (Vehtari et al. 2021) of the quantities that a user reads."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbd.inference.layout import Layout
from jaxbd.inference.result import import_arviz
from jaxbd.priors.tags import Walk

INNER_ROLES = ("steps", "local_scales", "occurs", "size")
"""Sites of a sub-model that matter only through its rates or events, and are not judged."""
LIKELY = 0.05
"""An event that is nearly always on or off says too little for R-hat; their number stands in."""


class Convergence(NamedTuple):
    max_rhat: float
    min_ess_bulk: float
    min_ess_tail: float
    worst: str

    def shortfall(self, max_rhat: float, min_ess: float) -> float:
        """By about what factor the chains must grow; below 1 if they have converged."""
        ess = min(self.min_ess_bulk, self.min_ess_tail)
        return max(min_ess / max(ess, 1e-9), (self.max_rhat - 1) / (max_rhat - 1))


def scalars(name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each element of a site with its name, keeping the first two axes."""
    for at in np.ndindex(values.shape[2:]):
        yield f"{name}{list(at) or ''}", values[:, :, *at]


def monitored(
    layout: Layout, sites: dict[str, np.ndarray], *, single_events: bool = True
) -> dict[str, np.ndarray]:
    """Every scalar to judge, as (chain, draw)."""
    sites = dict(sites)
    series = {}
    for sub_model in layout.sub_models:
        for role in INNER_ROLES:
            sites.pop(sub_model.sites.get(role, ""), None)
        if not isinstance(sub_model.prior, Walk):
            on = sites.pop(sub_model.name) > 0
            sites[f"number of {sub_model.name}"] = on.sum(-1)
            for name, draws in scalars(sub_model.name, on):
                if single_events and LIKELY < draws.mean() < 1 - LIKELY:
                    series[name] = draws.astype(float)
    for site, values in sites.items():
        for name, draws in scalars(site, values):
            if site in layout.others or np.any(draws != draws.flat[0]):
                series[name] = draws.astype(float)
    return series


class Judge:
    """Checks the series that were worst last time first, because most checks end in a no."""

    def __init__(self, layout: Layout, max_rhat: float, min_ess: float) -> None:
        self._layout, self._criteria = layout, (max_rhat, min_ess)
        self.shortfalls: dict[str, float] = {}
        self.seconds = 0.0

    def __call__(self, sites: dict[str, np.ndarray], *, thorough: bool) -> Convergence:
        """The worst values; unless `thorough`, of a few series if those already fail."""
        began, series = time.process_time(), monitored(self._layout, sites)
        names = list(series)
        spread = np.random.default_rng(0).permutation(len(names))
        order = sorted(spread, key=lambda i: -self.shortfalls.get(names[i], 0.9))
        found: list[Convergence] = []
        for name in (names[i] for i in order):
            found.append(_diagnose(name, series[name]))
            self.shortfalls[name] = found[-1].shortfall(*self._criteria)
            if (
                not thorough
                and len(found) >= 8
                and self._worst(found).shortfall(*self._criteria) >= 1
            ):
                break
        self.seconds += time.process_time() - began
        return self._worst(found)

    def _worst(self, found: list[Convergence]) -> Convergence:
        if not found:
            return Convergence(np.inf, 0.0, 0.0, "every parameter")
        rhat, bulk, tail, _ = zip(*found, strict=True)
        worst = max(found, key=lambda one: one.shortfall(*self._criteria)).worst
        return Convergence(max(rhat), min(bulk), min(tail), worst)


def _diagnose(name: str, draws: np.ndarray) -> Convergence:
    arviz = import_arviz()
    if np.isnan(draws).any() or np.all(draws == draws.flat[0]) or draws.shape[1] < 8:
        return Convergence(np.inf, 0.0, 0.0, name)
    # A rate without data can overflow; its ranks are still meaningful.
    draws = draws.clip(-1e300, 1e300)
    halves = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        bulk, rhat = float(arviz.ess(draws, method="bulk")), float(arviz.rhat(halves))
        tail = float(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
        # With few distinct values the folded draws or a tail's indicator can be constant.
        rhat = float(arviz.rhat(halves, method="z_scale")) if np.isnan(rhat) else rhat
    return Convergence(rhat, bulk, bulk if np.isnan(tail) else tail, name)
