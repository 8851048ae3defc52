"""Trees per CPU second, beside treesimulator, ape and phytools. Missing peers are skipped.

Every program draws from birth 1 and death 0.5, in memory. Where sizes vary, the rate is sampled
tips per second over the nominal size, so a peer is credited for its small and failed trees too.
Sizes may be given as arguments.
"""

import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version

import jax
import numpy as np

from jaxbd import EpisodicBirthDeath

SECONDS = 3
"""The least CPU time of each measurement."""
LIMIT = 10
"""CPU seconds after which a peer is stopped. It is credited with the tree that it was on."""
PEER_SIZES = (100, 10_000)
R_CALLS = {
    "ape rphylo": "rphylo(n, 1, 0.5)",
    "ape rbdtree": "rbdtree(1, 0.5, Tmax = 2 * log(n / 4))",
    "phytools pbtree": "pbtree(1, 0.5, n = n, extant.only = TRUE, quiet = TRUE)",
}
R_SCRIPT = """
suppressMessages(library({package})); set.seed(0); n <- {size}; tips <- 0
cpu <- function() sum(proc.time()[1:2]); began <- cpu()
setTimeLimit(cpu = {limit})
tryCatch(
  while (cpu() - began < {seconds} || tips < n) tips <- tips + length({call}$tip.label),
  error = function(e) if (cpu() - began > 0.9 * {limit}) tips <<- tips + n else stop(e))
setTimeLimit()
cat(tips / (cpu() - began), format(packageVersion("{package}")))
"""


def processes(size: int) -> dict[str, EpisodicBirthDeath]:
    """Each has `size` tips, exactly or on average."""
    age = 2 * np.log(size / 4)
    serial = {"removal": 1, "rho": 0, "start": "stem", "age": 2 * np.log(size * 1.6)}
    return {
        "given tips": EpisodicBirthDeath(1, 0.5, age=age, condition="tips", extant_tips=size),
        "given age": EpisodicBirthDeath(1, 0.5, age=age),
        "given age, rho 1e-6": EpisodicBirthDeath(1, 0.5, age=age + 2 * np.log(1e6), rho=1e-6),
        "serial": EpisodicBirthDeath(1, 0.25, 0.25, **serial),
    }


def tips_per_second(draw: Callable[[int], int]) -> float:
    began, tips, seed = time.process_time(), 0, 0
    while time.process_time() - began < SECONDS:
        tips, seed = tips + draw(seed), seed + 1
    return tips / (time.process_time() - began)


def time_jaxbd(process: EpisodicBirthDeath, size: int) -> tuple[float, float]:
    """Tips per second, and the seconds of the first call, which compiles."""
    shape = (max(1, 100_000 // size),)

    def draw(seed: int) -> int:
        return int(process.sample(jax.random.key(seed), shape).num_tips.sum())

    jax.clear_caches()
    began = time.process_time()
    draw(0)
    first = time.process_time() - began
    return tips_per_second(draw), first


def time_peers(size: int) -> dict[str, float]:
    rates = {}
    for name, call in R_CALLS.items():
        script = R_SCRIPT.format(
            package=name.split()[0], size=size, seconds=SECONDS, limit=LIMIT, call=call
        )
        try:
            rate, release = subprocess.check_output(["Rscript", "-e", script], text=True).split()
            rates[f"{name} {release}"] = float(rate)
        except (OSError, subprocess.CalledProcessError):
            print(f"{name} did not run")
    try:
        with warnings.catch_warnings(action="ignore"):
            from treesimulator.generator import generate
            from treesimulator.mtbd_models import BirthDeathModel
    except ImportError as error:
        print(f"treesimulator did not run: {error}")
        return rates
    model = BirthDeathModel(la=1, psi=0.5, p=0.5)

    def stop(*_: object) -> None:
        raise TimeoutError

    def draw(seed: int) -> int:
        signal.setitimer(signal.ITIMER_PROF, LIMIT)
        try:
            return generate([model], max_tips=size, random_seed=seed).n_tips
        except TimeoutError:
            return size
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    signal.signal(signal.SIGPROF, stop)
    rates[f"treesimulator {version('treesimulator')}"] = tips_per_second(draw)
    return rates


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    print(
        f"{'tips':>9}  {'program':<28}{'trees/s':>10}{'µs/tip':>9}{'x peer':>8}{'first call':>12}"
    )
    for size in [int(size) for size in sys.argv[1:]] or (*PEER_SIZES, 1_000_000):
        peers = time_peers(size) if size in PEER_SIZES else {}
        for name, rate in peers.items():
            print(f"{size:>9,}  {name:<28}{rate / size:>10.1f}{1e6 / rate:>9.2f}", flush=True)
        for name, process in processes(size).items():
            rate, first = time_jaxbd(process, size)
            ratio = f"{rate / max(peers.values()):.0f}" if peers else ""
            print(
                f"{size:>9,}  {'jaxbd, ' + name:<28}{rate / size:>10.1f}{1e6 / rate:>9.2f}"
                f"{ratio:>8}{first:>10.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
