"""jaxbd beside every baseline, in ESS per CPU second: `python -m benchmarks.sampler`.

Each cell is a fresh process on one core with one BLAS thread, because idle threads spin and that
counts as CPU time. Cells are stored as they finish; `chart.py` makes the table and the plot.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.cases import NAMES, case
from benchmarks.measure import NotRun, Run

SAMPLERS = ("jaxbd", "RevBayes", "BEAST X", "prototype", "slice", "NUTS")
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _measure(name: str, sampler: str, options: argparse.Namespace) -> Run:
    from benchmarks.baselines import beast, in_jax, revbayes

    chosen = case(name)
    if sampler in ("RevBayes", "BEAST X"):
        baseline, flag = (revbayes, "revbayes") if sampler == "RevBayes" else (beast, "beast")
        if not (path := getattr(options, flag)):
            raise NotRun(f"no path was given with --{flag}")
        return baseline.run(chosen, options.limit, path.resolve())
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if sampler == "prototype":
        return in_jax.prototype(chosen, options.limit)
    if sampler == "NUTS":
        return in_jax.nuts(chosen, options.limit)
    return in_jax.ours(chosen, options.limit, "slice" if sampler == "slice" else "collapsed")


def _cell(name: str, sampler: str) -> dict | str:
    """A run, or the reason for there being none."""
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--cell", name, sampler]
    environment = os.environ | _ONE_THREAD | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return f"it failed: {done.stderr[-300:]}" if done.returncode else json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=NAMES, metavar="CASE", help=", ".join(NAMES))
    parser.add_argument("--revbayes", type=Path, help="the program rb")
    parser.add_argument("--beast", type=Path, help="BEAST X's beast.jar")
    parser.add_argument("--limit", type=float, default=600, help="CPU seconds for each baseline")
    parser.add_argument("--out", type=Path, default=Path("build/bench"))
    parser.add_argument("--resume", action="store_true", help="keep the finished cells in --out")
    parser.add_argument("--cell", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.cell:
        try:
            print(json.dumps(_measure(*options.cell, options)._asdict()))
        except NotRun as reason:
            print(json.dumps(str(reason)))
        return

    options.out.mkdir(parents=True, exist_ok=True)
    stored = options.out / "sampler.json"
    earlier = json.loads(stored.read_text())["cells"] if options.resume else {}
    cells: dict[str, dict] = {name: earlier.get(name, {}) for name in options.cases}
    for sampler in SAMPLERS:
        for name in options.cases:
            if not isinstance(cells[name].get(sampler), dict):
                cells[name][sampler] = _cell(name, sampler)
            stored.write_text(json.dumps({"version": 1, "cells": cells}))
            print(f"Timed {sampler} on {name}.", file=sys.stderr)

    from benchmarks.chart import write_chart

    sys.exit(0 if write_chart(cells, options.out) else "Some posteriors disagree.")


if __name__ == "__main__":
    main()
