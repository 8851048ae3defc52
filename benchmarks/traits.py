"""Trait-dependent models, in CPU seconds. Missing peers and data are reported as not run.

python -m benchmarks.traits fit TREE TABLE   BiSSE on the squamates, beside castor and diversitree
python -m benchmarks.traits sizes            the gradient on trees of up to 100,000 tips
python -m benchmarks.traits simulations DIR  ABC's inner loop, beside a clone of abc-pmc-mbt
"""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxbd
from jaxbd.formats.tables import read_table
from jaxbd.formats.traits import read_traits
from jaxbd.processes.fallback import gradients_only_guide
from jaxbd.processes.program import trace

RHO = 0.4668, 0.6310
IRREDUCIBLE = np.array([3, 2, 1, 0.5, 0.5, 0.25])
LIMIT = 300
"""CPU seconds after which a peer's fit is stopped."""
R_FITS = {
    "castor": """fit_musse(tree, 2, tip_pstates = states + 1, sampling_fractions = rho,
        root_prior = "likelihoods", root_conditioning = "madfitz",
        verbose = FALSE)$loglikelihood""",
    "diversitree": """find.mle(make.bisse(tree, states, sampling.f = rho),
        starting.point.bisse(tree))$lnLik""",
}
R_SCRIPT = """
suppressMessages({{library(ape); library({package})}}); set.seed(0); files <- commandArgs(TRUE)
tree <- read.tree(files[1]); table <- read.csv(files[2]); rho <- c{rho}
states <- setNames(table[[2]], table[[1]])[tree$tip.label]
depths <- node.depth.edgelength(tree); tip <- tree$edge[, 2] <= Ntip(tree)
tree$edge.length[tip] <- tree$edge.length[tip] + max(depths) - depths[tree$edge[tip, 2]]
cpu <- function() sum(proc.time()[1:2]); began <- cpu(); setTimeLimit(cpu = {limit})
height <- tryCatch({fit}, error = function(e) if (cpu() - began > 0.9 * {limit}) NaN else stop(e))
setTimeLimit(); cat(cpu() - began, sprintf("%.4f", height), format(packageVersion("{package}")))
"""
AUTHORS = """
import time
from simulator.comp_sumsta import generate_mbt_data_update, generate_mbt_data_update_nLTT
for simulate in generate_mbt_data_update, generate_mbt_data_update_nLTT:
    began = time.process_time()
    for _ in range(5):
        simulate({rates}, num_tree=100, treesize=50)
    print(500 / (time.process_time() - began))
"""


def seconds(call: Callable[[], object], least: float = 0.0) -> float:
    began, calls = time.process_time(), 0
    while not calls or time.process_time() - began < least:
        jax.block_until_ready(call())
        calls += 1
    return (time.process_time() - began) / calls


def bisse(tree: jaxbd.Tree) -> None:
    birth, death, transition = (
        numpyro.sample(name, dist.Exponential(1 / mean).expand([2]).to_event(1))
        for name, mean in {"birth": 0.04, "death": 0.04, "transition": 0.04}.items()
    )
    options = {"age": tree.root_age, "rho": RHO, "root": "fitzjohn"}
    numpyro.sample(
        "tree", jaxbd.MultitypeBirthDeath.bisse(birth, death, transition, **options), obs=tree
    )


def fit(tree_file: str, table_file: str) -> None:
    """Maximum likelihood from one start of each program's own choosing, without intervals."""
    peers = []
    for package, call in R_FITS.items():
        script = R_SCRIPT.format(package=package, fit=call, rho=RHO, limit=LIMIT)
        try:
            output = subprocess.check_output(
                ["Rscript", "-e", script, tree_file, table_file], text=True
            )
        except (OSError, subprocess.CalledProcessError):
            print(f"{package}: not run")
            continue
        took, height, release = output.split()[-3:]
        peers.append(float(took))
        outcome = "stopped" if height == "NaN" else f"log likelihood {height}"
        print(f"{package} {release}: {float(took):.1f} s, {outcome}", flush=True)
    tree = read_traits(read_table(table_file), jaxbd.read_tree(tree_file)).tree
    for seed, starts in (0, 1), (1, 1), (2, 1), (0, 16):
        found = jaxbd.maximize(bisse, tree, seed=seed, starts=starts, level=None)
        ratio = f"; {min(peers) / found.cpu_seconds:.1f} times the faster peer" if peers else ""
        print(
            f"jaxbd, starts={starts}: {found.cpu_seconds:.2f} s and {found.compile_seconds:.1f} s "
            f"to trace and compile, log likelihood {found.log_likelihood:.4f}{ratio}",
            flush=True,
        )


def process(rates: np.ndarray, **options: object) -> jaxbd.MultitypeBirthDeath:
    return jaxbd.MultitypeBirthDeath.bisse(*rates.reshape(3, 2), **options)


def sizes() -> None:
    for tips in 5000, 100_000:
        grown = process(IRREDUCIBLE, tips=tips, start="stem").sample(jax.random.key(0))
        ladder = jaxbd.Tree.from_branching_times(grown.ages[: tips - 1])
        ladder = replace(ladder, has_topology=True, states=grown.states)
        for name, tree in ("simulated", grown), ("ladder", ladder):

            def density(rates: np.ndarray, tree: jaxbd.Tree = tree) -> jax.Array:
                return process(rates, age=tree.root_age).log_prob(tree)

            with gradients_only_guide():
                began, program = (
                    time.process_time(),
                    trace(jax.value_and_grad(density), IRREDUCIBLE),
                )
            run = partial(jax.jit(lambda program: program(IRREDUCIBLE)), program)
            assert np.isfinite(run()[0])
            first, took = time.process_time() - began, seconds(run, 1.0)
            print(
                f"{tips:>7,} tips, {name:<9}: {1e3 * took:7.2f} ms, {1e6 * took / tips:.2f} µs"
                f" a tip; first call {first:.1f} s",
                flush=True,
            )


def simulations(clone: str | None = None) -> None:
    """Trees of 50 tips at the paper's irreducible setting, each with all of its statistics."""

    def one(rates: np.ndarray, key: jax.Array) -> dict[str, jax.Array]:
        return jaxbd.trait_statistics(process(rates, tips=50, root=0, start="stem").sample(key))

    keys, rates = jax.random.split(jax.random.key(0), 1000), np.tile(IRREDUCIBLE, (1000, 1))
    run = partial(jax.jit(jax.vmap(one)), rates, keys)
    first, speed = seconds(run), 1000 / seconds(run, 2.0)
    print(f"jaxbd: {speed:,.0f} trees/s; first call {first:.1f} s")
    try:
        script = AUTHORS.format(rates=IRREDUCIBLE.tolist())
        output = subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", script], cwd=clone, text=True
        )
    except (OSError, subprocess.CalledProcessError):
        print("abc-pmc-mbt: not run")
        return
    for name, peer in zip(("without nLTT", "with nLTT"), map(float, output.split()), strict=True):
        print(f"abc-pmc-mbt {name}: {peer:,.0f} trees/s; jaxbd is {speed / peer:.0f} times as fast")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"fit": fit, "sizes": sizes, "simulations": simulations}
    if sys.argv[1:2] not in [[name] for name in parts]:
        sys.exit(__doc__)
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    parts[sys.argv[1]](*sys.argv[2:])
