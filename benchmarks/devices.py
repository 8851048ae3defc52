"""This machine's accelerator beside its CPU, in wall time: `python -m benchmarks.devices`."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Any

RATE_SETS, DRAWS = 4096, 500


def _twice(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """The seconds of a compiled call, those that compilation added to the first, and the result."""
    times = []
    for _ in range(2):
        began, result = time.perf_counter(), call()
        times.append(time.perf_counter() - began)
    return times[1], times[0] - times[1], result


def measure(chains: int, precision: str) -> dict[str, Any]:
    import jax
    import numpy as np

    import jaxbd
    from benchmarks.cases import extant

    tree = jaxbd.read_tree(str(files("jaxbd") / "examples/sim200.tre"))
    rates = np.random.default_rng(0).lognormal(-3, 0.3, (RATE_SETS, 100)).astype(precision)

    @jax.jit
    @jax.vmap
    @jax.grad
    def gradients(birth: jax.Array) -> jax.Array:
        return jaxbd.EpisodicBirthDeath(birth, 0.01, age=tree.root_age).log_prob(tree)

    with jax.enable_x64(precision == "float64"):
        seconds, compiling, _ = _twice(lambda: gradients(rates).block_until_ready())
    rows = {"gradients": [RATE_SETS / seconds, compiling]}
    options = {"chains": chains, "draws": DRAWS, "precision": precision, "progress": False}
    options["devices"] = "all" if jax.local_device_count() > 1 else None
    seconds, compiling, result = _twice(lambda: jaxbd.sample(extant("", tree, 1).model, **options))
    rows["effective draws"] = [result["posterior"].attrs["min_ess_bulk"] / seconds, compiling]
    return {"device": f"{jax.local_device_count()} x {jax.devices()[0].device_kind}", "rows": rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=256)
    parser.add_argument("--precision", choices=["float64", "float32"], default="float64")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure(options.chains, options.precision)))
        return

    def apart(**environment: str) -> dict[str, Any]:
        command = [sys.executable, "-W", "ignore", "-m", __spec__.name, *sys.argv[1:], "--here"]
        environment |= {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        return json.loads(subprocess.check_output(command, env=os.environ | environment))

    runs = [apart()]
    if runs[0]["device"].endswith("cpu"):
        print("JAX sees no accelerator. Install the cuda or tpu extra.")
    else:
        runs.append(apart(JAX_PLATFORMS="cpu"))
    for run in runs:
        for name, (speed, compiling) in run["rows"].items():
            ratio = speed / runs[-1]["rows"][name][0]
            print(
                f"{run['device']}: {speed:,.0f} {name} a second, {ratio:.1f} times the CPU; "
                f"{compiling:.0f} s of compiling"
            )


if __name__ == "__main__":
    main()
