"""Smallest bulk ESS per CPU second: `python -m benchmarks.sampler [CASE ...]`.

Each row is one run of 4 chains with the same model and priors, warm-up counted and compilation
shown apart. The baseline is the prototype in the folder `shared/sketch` beside the checkout; it
needs TreeSwift, and is marked "not run" without it. Both run on one core with one BLAS thread,
because idle threads spin and that counts as CPU time.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import argparse
import json
import subprocess
import sys
import warnings

import arviz
import numpy as np

import jaxbd
from benchmarks.cases import NAMES, SHARED, case

ITERATIONS = 4000


def ours(name, kernel):
    with warnings.catch_warnings(action="ignore", category=jaxbd.ConvergenceWarning):
        result = jaxbd.sample(case(name), kernel=kernel, draws=ITERATIONS, progress=False)
    posterior = result["posterior"]
    rates = [posterior[rate].values for rate in ("birth", "death", "sampling") if rate in posterior]
    series = np.moveaxis(np.concatenate([np.atleast_3d(rate) for rate in rates], -1), -1, 0)
    return {
        "ess_per_s": min(map(arviz.ess, series)) / posterior.attrs["cpu_seconds"],
        "rhat": max(map(arviz.rhat, series)),
        "compile_s": posterior.attrs["compile_seconds"],
        "median": np.median(series[55]),
    }


def prototype(name):
    script = SHARED / "sketch" / "run.py"
    command = [sys.executable, "-B", str(script), name, "collapsed", str(ITERATIONS)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        print(f"The prototype did not run: {run.stderr.splitlines()[-1]}", file=sys.stderr)
        return None
    found = json.loads(run.stdout)
    return found | {"median": found["quantiles"][1][3]}


def cells(run):
    if run is None:
        return "not run | |"
    return (
        f"{run['ess_per_s']:.0f} ({run['rhat']:.3f}) | {run['compile_s']:.0f} | {run['median']:.3g}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=NAMES, metavar="CASE", help=", ".join(NAMES))
    parser.add_argument("--kernel", default="collapsed", choices=["collapsed", "nuts", "slice"])
    options = parser.parse_args()
    columns = "ESS/s (R-hat) | compile s | birth[55]"
    print(f"| Case | jaxbd {columns} | prototype {columns} | Ratio |\n{'|---' * 8}|")
    for name in options.cases:
        new, old = ours(name, options.kernel), prototype(name)
        ratio = f"{new['ess_per_s'] / old['ess_per_s']:.1f}" if old else ""
        print(f"| {name} | {cells(new)} | {cells(old)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
