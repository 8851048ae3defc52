"""The samplers that run on JAX: jaxbd's own kernels, NumPyro's NUTS, and the prototype."""

from __future__ import annotations

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS, init_to_median

import jaxbd
from benchmarks.cases import SHARED, Case
from benchmarks.measure import CHAINS, NotRun, Run, summarize

ITERATIONS = 4000
NUTS_WARM_UP, NUTS_CHUNK = 500, 50


def _until_converged(attempt: Callable[[int], Run], limit: float, draws: int = ITERATIONS) -> Run:
    """A run of the usual length or, if that falls short, one longer run within the limit."""
    first = attempt(draws)
    growth = min(limit / first.seconds, 4 if first.rhat < 1.03 else np.inf)
    if first.converged or growth < 1.5:
        return first
    return attempt(500 * int(growth * draws / 500))._replace(setup=first.setup)


def _rates(case: Case, sites: Any) -> np.ndarray:
    return np.concatenate([np.atleast_3d(sites[name]) for name in case.fields | case.constants], -1)


def ours(case: Case, limit: float, kernel: str = "collapsed") -> Run:
    def attempt(draws: int) -> Run:
        with warnings.catch_warnings(action="ignore", category=jaxbd.ConvergenceWarning):
            found = jaxbd.sample(case.model, kernel=kernel, draws=draws, progress=False)
        attrs = found["posterior"].attrs
        rates = _rates(case, found["posterior"])
        # No baseline is charged for its diagnostics either.
        seconds = attrs["cpu_seconds"] - attrs["diagnostic_seconds"]
        return summarize(rates, seconds, attrs["compile_seconds"])

    # A draw of the slice kernel is ten sweeps.
    return _until_converged(attempt, limit, 1000 if kernel == "slice" else ITERATIONS)


def prototype(case: Case, limit: float) -> Run:
    def attempt(draws: int) -> Run:
        script = SHARED / "sketch" / "run.py"
        command = [sys.executable, "-B", str(script), case.name, "collapsed", str(draws)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise NotRun(done.stderr.splitlines()[-1])
        found = json.loads(done.stdout)
        medians = [[median] for median in found["quantiles"][1]]
        return Run(found["min_ess"], found["rhat"], found["cpu_s"], found["compile_s"], medians)

    return _until_converged(attempt, limit)


def nuts(case: Case, limit: float) -> Run:
    """In chunks, so that compilation is apart and the run can end at the limit."""
    if case.mass_extinctions:
        raise NotRun("it cannot switch mass extinctions on and off")
    jax.config.update("jax_enable_x64", True)
    began = time.process_time()
    kernel = NUTS(case.model, target_accept_prob=0.9, init_strategy=init_to_median)
    start = kernel.init(jax.random.key(0), NUTS_WARM_UP)
    states = [start._replace(rng_key=jax.random.key(chain)) for chain in range(CHAINS)]

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    def chunk(state: Any) -> tuple[Any, Any]:
        state, positions = jax.lax.scan(step, state, length=NUTS_CHUNK)
        return state, jax.vmap(kernel.postprocess_fn((), {}))(positions)

    advance = jax.jit(chunk).lower(states[0]).compile()
    setup, seconds, done, goal, kept = time.process_time() - began, 0.0, 0, 3 * NUTS_WARM_UP, []
    while True:
        began = time.process_time()
        states, sites = zip(*jax.block_until_ready(list(map(advance, states))), strict=True)
        seconds, done = seconds + time.process_time() - began, done + NUTS_CHUNK
        if done > NUTS_WARM_UP:
            kept.append(_rates(case, jax.tree.map(lambda *chains: np.stack(chains), *sites)))
        if kept and (done >= goal or seconds > limit):
            run, goal = summarize(np.concatenate(kept, 1), seconds, setup), 2 * done
            if run.converged or seconds > limit:
                return run
