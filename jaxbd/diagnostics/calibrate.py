"""`jaxbd.calibrate`: simulation-based calibration (Talts et al. 2018) of any NumPyro model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from jaxbd.diagnostics.calibration import Calibration
from jaxbd.distributions.simulation import with_capacity
from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.formats.checkpoint import stage
from jaxbd.inference.convergence import INNER_ROLES, scalars
from jaxbd.inference.devices import Devices, computing_in
from jaxbd.inference.layout import Layout, is_latent
from jaxbd.inference.many import BatchFitter
from jaxbd.inference.sample import check_counts, progress_bar
from jaxbd.inference.workers import Workers
from jaxbd.trees.tree import Tree

_BATCH = 50
_SIMULATED_AT_ONCE = 250
_LEAST_FITTED_SHARE = 0.02


def calibrate(
    model: Callable[..., Any],
    *args: Any,
    replicates: int = 1000,
    seed: int = 0,
    observed: Sequence[str] | None = None,
    simulate_from: Callable[..., Any] | None = None,
    kernel: str = "collapsed",
    draws: int = 49,
    max_draws: int = 5000,
    max_nodes: int = 1024,
    devices: Devices = None,
    precision: str | None = None,
    progress: bool = True,
) -> Calibration:
    """Draw parameters from the prior and data from them, fit each data set, and rank the truth
    among the posterior draws. The ranks are uniform if simulator, density and sampler agree.

    Args:
        model: Called as `model(*args)`. Data in `args` are replaced at their own sites only, so
            a prior or an age taken from an example tree stays fixed.
        replicates: How many data sets to fit.
        seed: The same seed gives the same ranks.
        observed: The sites that are data. By default, trees and every site with `obs`.
        simulate_from: Another model to draw from, to see what fitting the wrong one does.
        kernel: As for `jaxbd.sample`.
        draws: Nearly independent posterior draws to rank the truth among.
        max_draws: The most iterations that a chain may take to give them.
        max_nodes: Larger trees are counted and replaced by new replicates.
        devices: Spread the fits over this many of the machine's devices, over "all" of them,
            or over the "cluster" that `jax.distributed` has joined. The default is one device.
        precision: "float64" or "float32". The default is float64, except on a TPU.
        progress: Show a progress bar on a terminal or in a notebook.
    """
    check_counts(0, seed=seed)
    check_counts(10, replicates=replicates, draws=draws, max_draws=max_draws, max_nodes=max_nodes)
    random = np.random.default_rng(seed)
    with (
        Workers(vectorized=True, devices=devices) as workers,
        computing_in(precision),
        progress_bar(progress) as report,
    ):
        report("simulating", 0, replicates)
        source = partial(simulate_from or model, *args)
        simulated = _simulate(source, observed, replicates, max_nodes, random)

        def given(data: dict[str, Any]) -> None:
            _SetData(partial(model, *args), data)()

        @jax.jit
        @jax.vmap
        def log_likelihood(sites: dict[str, Any], data: dict[str, Any]) -> jax.Array:
            def at(sites: dict[str, Any]) -> jax.Array:
                terms, _ = compute_log_probs(given, (data,), {}, sites)
                return sum(terms[name] for name in data)

            return jax.lax.map(at, sites)

        fitter = BatchFitter(given, _take(simulated.data, 0), kernel, workers)
        ranks: dict[str, np.ndarray] = {}
        converged, done = np.zeros(replicates, bool), 0
        for rows, data in _batches(simulated):
            report("fitting", done, replicates)
            fit = partial(fitter.fit, data, random, draws=draws, max_iterations=max_draws)
            sites, converged[rows] = stage(fit, random)
            if missing := sorted(set(sites) - set(simulated.truth)):
                raise InputError(
                    f"simulate_from has no site {missing[0]!r} to give its true value."
                )
            sites = {n: np.hstack([simulated.truth[n][rows, None], v]) for n, v in sites.items()}
            sites["log_likelihood"] = np.asarray(log_likelihood(sites, data))
            for name, values in _quantities(fitter.layout, sites):
                ranks.setdefault(name, np.zeros(replicates, int))[rows] = _rank(values, random)
            done += len(set(rows))
    return Calibration(ranks, draws, converged, simulated.too_large, simulated.impossible)


class _SetData(Messenger):
    """Observe these values at their sites; None makes a site draw its own."""

    def __init__(self, model: Callable[[], Any], data: dict[str, Any]) -> None:
        super().__init__(model)
        self.data = data

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["name"] in self.data:
            site["value"] = self.data[site["name"]]
            site["is_observed"] = site["value"] is not None


class _Simulated(NamedTuple):
    truth: dict[str, np.ndarray]
    data: dict[str, Any]
    too_large: int
    impossible: int


def _take(arrays: Any, rows: Any) -> Any:
    return jax.tree.map(lambda a: a[rows], arrays)


def _data_sites(model: Callable[[], Any], observed: Sequence[str] | None) -> list[str]:
    names: list[str] = []

    def look(key: jax.Array) -> None:
        for name, site in handlers.trace(handlers.seed(model, key)).get_trace().items():
            if site["type"] != "sample":
                continue
            if site["infer"].get("is_auxiliary") and site["is_observed"]:
                raise InputError(
                    f"The factor {name!r} cannot be simulated. Write it as a distribution."
                )
            if name in (observed or ()) or (
                observed is None and (site["is_observed"] or site["fn"].support is trees)
            ):
                names.append(name)

    jax.eval_shape(look, jax.random.key(0))
    if unknown := sorted(set(observed or ()) - set(names)):
        raise InputError(f"observed names {unknown[0]!r}, and the model has no such sample site.")
    if not names:
        raise InputError(
            "The model has no tree and no site with obs. Name its data with observed=."
        )
    return names


def _simulate(
    model: Callable[[], Any],
    observed: Sequence[str] | None,
    count: int,
    max_nodes: int,
    random: np.random.Generator,
) -> _Simulated:
    names = _data_sites(model, observed)
    generative = with_capacity(_SetData(model, dict.fromkeys(names)), max_nodes)

    @jax.jit
    @jax.vmap
    def draw(key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        sites = handlers.trace(handlers.seed(generative, key)).get_trace()
        kept = {
            n: s["value"] for n, s in sites.items() if is_latent(s) or s["type"] == "deterministic"
        }
        data = {name: kept.pop(name) for name in names}
        return {name: jnp.asarray(value) for name, value in kept.items()}, data

    parts, found, too_large, impossible = [], 0, 0, 0
    while found < count:
        keys = jax.random.split(jax.random.key(random.integers(2**62)), _SIMULATED_AT_ONCE)
        truth, data = jax.device_get(draw(keys))
        large, invalid = np.zeros((2, _SIMULATED_AT_ONCE), bool)
        for tree in _trees(data):
            large |= tree.overflow.reshape(len(large), -1).any(1)
            invalid |= np.isnan(tree.ages).reshape(len(large), -1).any(1)
        usable = np.flatnonzero(~(large | invalid))[: count - found]
        found += len(usable)
        seen = slice(usable[-1] if found == count else None)
        too_large += int(large[seen].sum())
        impossible += int((invalid & ~large)[seen].sum())
        parts.append(_take((truth, data), usable))
        if found < _LEAST_FITTED_SHARE * (too_large + impossible):
            raise InputError(
                f"Of the prior's draws, {too_large} gave trees of more than {max_nodes} nodes and "
                f"{impossible} none, against {found} to fit. Narrow the prior or raise max_nodes."
            )
    truth, data = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return _Simulated(truth, data, too_large, impossible)


def _trees(data: dict[str, Any]) -> list[Tree]:
    return [value for value in data.values() if isinstance(value, Tree)]


def _batches(simulated: _Simulated) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """Replicates in order of tree size, with the padding cut to one of a few lengths.

    Each length costs a compilation. The last batch is filled up by repeating its first rows.
    """
    nodes = np.zeros(len(jax.tree.leaves(simulated.data)[0]), int)
    for tree in _trees(simulated.data):
        nodes = np.maximum(nodes, np.count_nonzero(tree.kinds, -1).reshape(len(nodes), -1).max(1))
    order, size = np.argsort(nodes, kind="stable"), min(_BATCH, len(nodes))
    for first in range(0, len(order), size):
        rows = np.resize(order[first : first + size], size)
        length = 4 ** max(3, math.ceil(math.log2(max(nodes[rows].max(), 1)) / 2))

        def cut(array: np.ndarray, length: int = length) -> np.ndarray:
            return array[..., :length]

        data = _take(simulated.data, rows)
        for name, tree in data.items():
            if isinstance(tree, Tree):
                arrays: Any = {
                    part: cut(getattr(tree, part)) for part in ("ages", "parents", "kinds")
                }
                states = None if tree.states is None else tree.states[..., :length, :]
                data[name] = replace(tree, **arrays, states=states)
        yield rows, data


def _quantities(layout: Layout, sites: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar to rank, as (replicate, truth and then draws)."""
    hidden = {sub.sites.get(role) for sub in layout.sub_models for role in INNER_ROLES}
    for name, values in sites.items():
        if name not in hidden:
            yield from scalars(name, values)
    for events in layout.events:
        yield (
            f"number of {events.name}",
            (sites[events.name] > 0).reshape(*values.shape[:2], -1).sum(-1),
        )


def _rank(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    truth, draws = values[:, :1], values[:, 1:]
    return (draws < truth).sum(1) + random.integers((draws == truth).sum(1) + 1)
