"""The cost of a density and its gradient against the number of tips, beside TESS and castor.

`python -m benchmarks.density`. Those two compute the value alone, and need R.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxbd
from benchmarks.cases import case, yule_tree

EPOCHS, RHO, CALLS = 100, 0.8, 1000
_PEERS = """
tree <- ape::read.tree("tree.nwk")
times <- as.numeric(ape::branching.times(tree))
age <- max(times)
rates <- as.matrix(read.table("rates.txt"))
n <- ncol(rates)
breaks <- age * seq_len(n - 1) / n
report <- function(name, value) if (requireNamespace(name, quietly = TRUE)) {
  seconds <- replicate(3, sum(system.time(for (i in 1:20) value(1))[1:2]) / 20)
  cat(name, min(seconds), sprintf("%%.9f", value(1) - value(1.1)), "\\n")
}
report("TESS", function(factor) TESS::tess.likelihood.rateshift(
  times, factor * rev(rates[1, ]), rev(rates[2, ]), breaks, breaks,
  samplingProbability = %(rho)s, CONDITION = "time"))
# castor interpolates linearly, so each step is two points close together.
grid <- c(0, rbind(breaks - 1e-6, breaks + 1e-6), age * 1.001)
report("castor", function(factor) castor::loglikelihood_hbd(
  tree, rho0 = %(rho)s, age_grid = grid, lambda = factor * rep(rates[1, ], each = 2),
  mu = rep(rates[2, ], each = 2), condition = "crown", splines_degree = 1)$loglikelihood)
"""


def score(rates: np.ndarray, tree: jaxbd.Tree, condition: str = "none") -> jax.Array:
    process = jaxbd.EpisodicBirthDeath(*rates, age=tree.root_age, rho=RHO, condition=condition)
    return process.log_prob(tree)


def rates_near(birth: float) -> np.ndarray:
    return birth * np.stack([1.5 + 0.2 * np.sin(np.arange(EPOCHS) / 10), np.full(EPOCHS, 0.5)])


def compile_calls(tree: jaxbd.Tree, rates: np.ndarray) -> jax.stages.Compiled:
    def call(_: int, rates: jax.Array) -> jax.Array:
        # Each call feeds the next, so that none can be skipped; the loop keeps Python out.
        value, grad = jax.value_and_grad(score)(rates, tree)
        return rates + 1e-40 * value * grad

    return jax.jit(lambda rates: jax.lax.fori_loop(0, CALLS, call, rates)).lower(rates).compile()


def peers(tree: jaxbd.Tree, rates: np.ndarray) -> dict[str, list[float]]:
    """For each that is installed: seconds a value, and the fall in it when birth rises by 10%."""
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jaxbd.write_trees(tree, folder / "tree.nwk")
        np.savetxt(folder / "rates.txt", rates)
        (folder / "peers.R").write_text(_PEERS % {"rho": RHO})
        said = subprocess.check_output(["Rscript", "peers.R"], cwd=folder, text=True)
    return {name: list(map(float, rest)) for name, *rest in map(str.split, said.splitlines())}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    trees = [yule_tree(200), (case("sim5000").tree, 0.1), yule_tree(1_000_000)]
    runs = []
    for tree, birth in trees:
        began, rates = time.process_time(), rates_near(birth)
        runs.append((compile_calls(tree, rates), rates, time.process_time() - began))
    times = np.zeros((15, len(runs)))
    for repeat, at in np.ndindex(times.shape):
        compiled, rates, _ = runs[at]
        began = time.process_time()
        compiled(rates).block_until_ready()
        times[repeat, at] = (time.process_time() - began) / CALLS
    each = np.median(times, 0)
    print(f"| Tips | µs a value and gradient | Ratio to 200 tips | Preparation, s |\n{'|---' * 4}|")
    for (tree, _), seconds, run in zip(trees, each, runs, strict=True):
        ratio = seconds / each[0]
        print(f"| {tree.num_tips:,} | {seconds * 1e6:.0f} | {ratio:.2f} | {run[2]:.0f} |")

    tree, rates = trees[1][0], runs[1][1]
    found = peers(tree, rates)
    for name, condition in (("TESS", "none"), ("castor", "survival")):
        if name not in found:
            print(f"{name}: not run.")
            continue
        seconds, fall = found[name]
        ours = score(rates, tree, condition) - score(rates * [[1.1], [1]], tree, condition)
        print(
            f"{name}: {seconds * 1e3:.1f} ms a value at {tree.num_tips:,} tips, "
            f"{seconds / each[1]:.0f} times ours. A log ratio is {fall:.4f}, and ours {ours:.4f}."
        )


if __name__ == "__main__":
    main()
