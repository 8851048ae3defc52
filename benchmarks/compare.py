"""`jaxbd compare` beside castor's fits of the same models: `python -m benchmarks.compare TREE`."""

import csv
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

MODELS = ("constant", "spvar", "exvar", "bothvar")
# castor gets as many starts as jaxbd takes.
CASTOR = """
library(castor)
set.seed(0)
tree <- extend_tree_to_height(read_tree(gsub('"', "", readLines(commandArgs(TRUE)[1]))))$tree
root <- get_tree_span(tree)$max_distance
net <- log(length(tree$tip.label) / 2) / root
level <- function(name) function(ages, p) rep(p[[name]], length(ages))
falling <- function(ages, p) p[["birth"]] * exp(-p[["decay"]] * (root - ages))
rising <- function(ages, p) p[["death"]] * (1 - exp(-p[["rise"]] * pmax(root - ages, 0)))
models <- list(
  constant = list(level("birth"), level("death"), c("birth", "death")),
  spvar = list(falling, level("death"), c("birth", "death", "decay")),
  exvar = list(level("birth"), rising, c("birth", "death", "rise")),
  bothvar = list(falling, rising, c("birth", "death", "decay", "rise")))
guess <- c(birth = net, death = net / 10, decay = 1 / root, rise = 1 / root)
for (name in names(models)) {
  model <- models[[name]]
  own <- guess[model[[3]]]
  fit <- fit_hbd_model_parametric(tree, param_values = own * NA, param_guess = own, param_min = 0,
    param_max = 50 * own, lambda = model[[1]], mu = model[[2]], rho0 = 1, condition = "crown",
    age_grid = seq(0, root, length.out = 200), Ntrials = 16)
  cat(name, if (fit$success) sprintf("%.4f", fit$loglikelihood) else "nan", "\\n")
}
"""


def timed(command, **options):
    """What a command prints, and its CPU seconds."""

    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    return subprocess.check_output(command, text=True, **options), used() - before


def main(tree):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxbd", "compare", tree, "--models", ",".join(MODELS)]
        command += ["--out", folder, "--overwrite", "--quiet"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        for name, flags in (
            ("jaxbd, first run, with intervals, evidence and report", []),
            ("jaxbd, later runs", []),
            ("jaxbd, later runs, maxima and report alone", ["--no-evidence", "--no-intervals"]),
        ):
            _, seconds = timed([*command, *flags], env=environment)
            with Path(folder, "comparison.csv").open() as table:
                heights = {row["model"]: row["log_likelihood"] for row in csv.DictReader(table)}
            rows.append((name, seconds, heights))
    try:
        printed, seconds = timed(["Rscript", "-e", CASTOR, tree])
        rows.append(("castor, maxima alone", seconds, dict(map(str.split, printed.splitlines()))))
    except (OSError, subprocess.CalledProcessError):
        print("castor: not run\n")
    print("| | CPU s |", " | ".join(f"ln L, {name}" for name in MODELS), "|")
    print("|---" * (2 + len(MODELS)) + "|")
    for name, seconds, heights in rows:
        cells = " | ".join(f"{float(heights[model]):.3f}" for model in MODELS)
        print(f"| {name} | {seconds:.1f} | {cells} |")


if __name__ == "__main__":
    main(sys.argv[1])
