"""How a whole fit scales: `python -m benchmarks.scaling [PART ...]`.

The parts are `command`, `epochs`, `cores`, `batch` and `million`. The first and third are wall
time, so they need a quiet machine. Each measurement is a fresh process.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.cases import EXTANT, SHARED, case, extant, yule_tree

IMPORTS = "import jax, numpyro, blackjax, optax, arviz, xarray, matplotlib.pyplot, typer, h5netcdf"
REPEATS, DRAWS, TREES = 3, 2000, 100
_ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _wall_seconds(*arguments: str | Path, **environment: str) -> float:
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=_ENVIRONMENT | environment, check=True, capture_output=True)
    return time.perf_counter() - began


def _apart(function: str, *arguments: int) -> list[float]:
    code = f"import json, {__spec__.name} as m; print(json.dumps(m.{function}{arguments}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=_ENVIRONMENT))


def _use_cores(count: int) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def command() -> Iterator[str]:
    imports = min(_wall_seconds("-c", IMPORTS) for _ in range(REPEATS))
    yield f"Importing the dependencies takes {imports:.1f} s."
    with tempfile.TemporaryDirectory() as folder:

        def fit(name: str, seed: int) -> float:
            path, rho = EXTANT[name]
            flags = f"--rho={rho}", f"--seed={seed}", "--overwrite", f"--out={folder}/fit"
            tree = SHARED / "data" / path
            return _wall_seconds("-m", "jaxbd", "fit", tree, *flags, XDG_CACHE_HOME=folder)

        runs = [("pygo", 0, "first"), *(("pygo", seed, "again") for seed in range(REPEATS))]
        for name, seed, when in [*runs, ("sim5000", 0, "next")]:
            seconds = fit(name, seed)
            yield f"{name}, {when}, seed {seed}: {seconds:.1f} s, {seconds / imports:.1f} imports."


def fit_epochs(count: int) -> list[float]:
    """Microseconds an iteration after the warm-up, and ESS per second with it."""
    import numpy as np

    import jaxbd
    from benchmarks.measure import summarize

    _use_cores(1)
    model = replace(case("sim5000"), epochs=count).model
    short, long = (
        jaxbd.sample(model, draws=draws, min_ess=0, max_rhat=9)["posterior"]
        for draws in (50, DRAWS + 50)
    )
    less, more = (p.attrs["cpu_seconds"] - p.attrs["diagnostic_seconds"] for p in (short, long))
    run = summarize(np.dstack([long["birth"], long["death"]]), more, 0)
    return [(more - less) / (4 * DRAWS) * 1e6, run.speed, run.rhat]


def epochs() -> Iterator[str]:
    for count in (100, 1000):
        each, speed, rhat = _apart("fit_epochs", count)
        yield f"{count} epochs: {each:.0f} µs an iteration, {speed:.0f} ESS/s, R-hat {rhat:.3f}."


def fit_on_cores(count: int) -> list[float]:
    """Wall seconds of a compiled fit, and its CPU seconds of diagnostics."""
    _use_cores(count)
    import jaxbd

    model, times = case("pygo").model, []
    for draws in [50] + [4 * DRAWS] * REPEATS:
        began = time.perf_counter()
        attrs = jaxbd.sample(model, draws=draws, min_ess=0, max_rhat=9)["posterior"].attrs
        times.append([time.perf_counter() - began, attrs["diagnostic_seconds"]])
    return min(times[1:])


def cores() -> Iterator[str]:
    (one, one_judging), (two, two_judging) = (_apart("fit_on_cores", count) for count in (1, 2))
    yield f"One core takes {one:.1f} s and two {two:.1f} s: {one / two:.2f} times as fast."
    yield f"Without the diagnostics: {(one - one_judging) / (two - two_judging):.2f} times."


def fit_batch(count: int) -> list[float]:
    """CPU seconds a tree, of sampling and of tracing and compiling."""
    from jaxbd.inference.run import Length
    from jaxbd.inference.sample import sample_each

    _use_cores(1)
    models = [extant("", yule_tree(200 + extra)[0], 1.0).model for extra in range(count)]
    attrs = sample_each(models, Length(draws=250, min_ess=0, max_rhat=9))[0]["posterior"].attrs
    return [attrs["cpu_seconds"], attrs["compile_seconds"]]


def batch() -> Iterator[str]:
    for count in (1, TREES):
        sampling, compiling = _apart("fit_batch", count)
        yield f"A batch of {count}: {sampling:.2f} s a tree, and {compiling:.2f} s of compiling."


def fit_million() -> list[float]:
    import jaxbd

    attrs = jaxbd.sample(extant("", yule_tree(1_000_000)[0], 1.0).model)["posterior"].attrs
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [attrs["converged"], attrs["cpu_seconds"], attrs["compile_seconds"], peak]


def million() -> Iterator[str]:
    converged, seconds, compiling, peak = _apart("fit_million")
    ending = "converge" if converged else "do NOT converge"
    yield f"A million tips {ending} in {seconds:.0f} s, after {compiling:.0f} s of compiling."
    yield f"The process peaks at {peak:.2f} GB."


if __name__ == "__main__":
    parts = {part.__name__: part for part in (command, epochs, cores, batch, million)}
    for name in sys.argv[1:] or parts:
        for line in parts[name]():
            print(line, flush=True)
