"""`jaxbd.sample`: posterior draws for any NumPyro model."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from jaxbd import __version__
from jaxbd.distributions.arguments import check_choice
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.inference import labels
from jaxbd.inference.audit import audit
from jaxbd.inference.field_sampler import FieldSampler
from jaxbd.inference.iteration import collapsed_chunk, slice_chunk
from jaxbd.inference.layout import Layout, discover
from jaxbd.inference.nuts_sampler import NutsSampler
from jaxbd.inference.result import FORMAT_VERSION, Result, from_groups
from jaxbd.inference.run import Progress, run_chains
from jaxbd.inference.target import Target, build_target
from jaxbd.inference.workers import Workers

KERNELS = ("collapsed", "nuts", "slice")


def sample(
    model: Callable[..., Any],
    *args: Any,
    seed: int = 0,
    kernel: str = "collapsed",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    min_ess: float = 400,
    max_rhat: float = 1.01,
    max_draws: int | None = None,
    progress: bool = True,
) -> Result:
    """Draw from the posterior of a NumPyro model, by default until the chains have converged.

    Args:
        model: Called as `model(*args)`; bind keyword arguments with `functools.partial`.
        seed: The same seed gives the same draws, on any number of cores.
        kernel: "collapsed" gives each `hsmrf`, `gmrf` and `mass_extinctions` its own moves, and
            moves all else by HMC. "nuts" and "slice" are slower cross-checks.
        chains: How many chains to run.
        draws: Take exactly this many a chain, in place of running until convergence.
        warmup: Iterations of adaptation: 400, or 1000 for NUTS. An open-ended run repeats them
            if its chains are far apart.
        min_ess: The bulk and tail ESS that every rate and parameter must exceed.
        max_rhat: The rank R-hat that every rate and parameter must stay below.
        max_draws: When to give up, in iterations a chain: 100,000, or 20,000 for NUTS.
        progress: Show a progress bar on a terminal or in a notebook.

    Returns:
        ArviZ data with every latent and deterministic site, and ages as coordinates. The
        posterior's attributes say how well it converged.

    Warns:
        ConvergenceWarning: If the chains ended short of the criteria.
    """
    check_counts(0, seed=seed)
    check_counts(1, chains=chains, draws=draws, warmup=warmup, max_draws=max_draws)
    if not (max_rhat > 1 and min_ess >= 0):
        raise InputError("max_rhat must be above 1, and min_ess zero or more.")
    if draws and max_draws:
        raise InputError("draws fixes the run's length, so max_draws has no effect. Give one.")
    with jax.enable_x64(True), Workers() as workers, progress_bar(progress) as report:
        report("compiling", 0, 1)
        began = time.process_time()
        layout, target = prepare(partial(model, *args), kernel)
        workers.compile_seconds += time.process_time() - began
        sampler = make_sampler(kernel, [target], chains, np.random.default_rng(seed), workers)
        run = run_chains(
            sampler,
            layout,
            draws=draws,
            warmup=warmup or sampler.default_warmup,
            max_draws=max_draws or sampler.default_max_draws,
            max_rhat=max_rhat,
            min_ess=min_ess,
            progress=report,
        )
        latent = {name: np.concatenate(run.sites[name]) for name in layout.plates}
        within_limits = not layout.needs_audit or audit(partial(model, *args), latent)
    found = run.convergence
    converged = found.shortfall(max_rhat, min_ess) < 1
    posterior = labels.posterior(layout, run.sites).assign_attrs(
        format_version=FORMAT_VERSION,
        jaxbd_version=__version__,
        kernel=kernel,
        seed=seed,
        converged=int(converged and within_limits),
        max_rhat=found.max_rhat,
        min_ess_bulk=found.min_ess_bulk,
        min_ess_tail=found.min_ess_tail,
        slowest=found.worst,
        warmup=run.warmup,
        thin=run.thin,
        cpu_seconds=time.process_time() - began - workers.compile_seconds,
        compile_seconds=workers.compile_seconds,
        diagnostic_seconds=run.diagnostic_seconds,
    )
    if not converged:
        warnings.warn(
            f"The chains have not converged: R-hat is up to {found.max_rhat:.3f} (should be below "
            f"{max_rhat:g}), and bulk and tail ESS down to {found.min_ess_bulk:.0f} and "
            f"{found.min_ess_tail:.0f} (should be above {min_ess:g}), worst for {found.worst}. "
            f"Raise {'draws' if draws else 'max_draws'}, or tighten the priors.",
            ConvergenceWarning,
            stacklevel=2,
        )
    datasets = {"posterior": posterior, "sample_stats": labels.dataset(run.stats)}
    if layout.observed:
        datasets["observed_data"] = labels.observed_data(layout)
    return from_groups(datasets)


def check_counts(least: int, **counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int | np.integer) and count >= least):
            raise InputError(f"{name} must be a whole number, {least} or more, not {count!r}.")


def prepare(model: Callable[[], Any], kernel: str) -> tuple[Layout, Target]:
    check_choice("kernel", kernel, KERNELS)
    layout = discover(model, collapse_fields=kernel != "nuts")
    if kernel == "nuts" and layout.events:
        raise InputError(
            f"NUTS cannot switch the events of {layout.events[0].name!r} on and off. "
            "Use kernel='collapsed' or 'slice'."
        )
    return layout, build_target(model, layout)


def make_sampler(
    kernel: str, targets: Sequence[Target], chains: int, seed: np.random.Generator, workers: Workers
) -> FieldSampler | NutsSampler:
    if kernel == "nuts":
        return NutsSampler(targets, chains, seed, workers)
    advance = collapsed_chunk if kernel == "collapsed" else slice_chunk
    return FieldSampler(advance, targets, chains, seed, workers)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    visible = shown and (console.is_terminal or console.is_jupyter)
    with Bar(*columns, console=console, transient=True, disable=not visible) as bar:
        task = bar.add_task("")
        yield lambda what, done, total: bar.update(
            task, description=what, completed=done, total=total
        )
