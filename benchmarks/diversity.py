"""CPU seconds of a whole maximum-likelihood fit of diversity dependence, beside R's DDD.

Both fit birth, death and capacity to the same simulated tree, conditioned on survival. DDD runs
`dd_ML` from its own start with each of the odeint steppers below, and is credited with the faster.
Sizes may be given as arguments; DDD is not run above 100 tips.
"""

import resource
import subprocess
import sys
import warnings

import jax
import numpy as np

import jaxbd

STEPPERS = ("runge_kutta_cash_karp54", "runge_kutta_fehlberg78")
R_SCRIPT = """
suppressMessages(library(DDD)); ages <- c({ages})
for (stepper in c({steppers})) {{
  took <- system.time(capture.output(fit <- dd_ML(ages, methode = paste0("odeint::", stepper))))
  cat(sum(took[1:2]), sprintf("%.6f", fit$loglik), format(packageVersion("DDD")), "\\n")
}}
"""


def tree_of(size: int) -> jaxbd.Tree:
    """The first simulated tree with this many tips, to within half a per cent."""
    age = 2.5 * np.log(size)
    process = jaxbd.DiversityDependentBirthDeath(1.0, 0.1, size, age=age, max_nodes=4096)
    trees = process.sample(jax.random.key(0), (32,)).unstack()
    return next(tree for tree in trees if abs(tree.num_tips - size) <= size / 200)


def time_ddd(tree: jaxbd.Tree) -> tuple[float, float, str] | None:
    ages = ", ".join(map(str, tree.ages[tree.kinds == 1]))
    script = R_SCRIPT.format(ages=ages, steppers=", ".join(map(repr, STEPPERS)))
    try:
        done = subprocess.run(["R", "-s"], input=script, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return min((float(a), float(b), c) for a, b, c in map(str.split, done.stdout.splitlines()))


def main(sizes: list[int]) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxbd.ConvergenceWarning)
    model = jaxbd.diversity_model()
    for size in sizes:
        tree = tree_of(size)
        peer = time_ddd(tree) if size <= 100 else None
        said = f"{peer[2]}: {peer[0]:.2f} s, log likelihood {peer[1]:.4f}" if peer else "not run"
        print(f"{tree.num_tips} tips. DDD {said}", flush=True)
        settings = [(1, None), (4, None), (16, None), (16, 0.95)]
        for turn, (starts, level) in enumerate(
            settings[: 4 if size < 100 else 3 if size == 100 else 1]
        ):
            seeds = range(5 if starts < 16 and size <= 100 else 1)
            fits = [jaxbd.maximize(model, tree, seed=s, starts=starts, level=level) for s in seeds]
            if turn == 0:
                tracing = f", and {fits[-1].compile_seconds:.2f} s of tracing for each later fit"
                print(f"  compilation {fits[0].compile_seconds:.1f} s{tracing * (len(fits) > 1)}")
            seconds = np.median([fit.cpu_seconds for fit in fits])
            ratio = f" ({peer[0] / seconds:.1f} times faster)" if peer else ""
            heights = " ".join(f"{fit.log_likelihood:.4f}" for fit in fits)
            print(
                f"  {starts} starts{', intervals' * bool(level)}: {seconds:.3f} s{ratio}, "
                f"log likelihood {heights}",
                flush=True,
            )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        unit = 2**20 if sys.platform == "darwin" else 2**10
        print(f"  peak memory of the process {peak / unit:.0f} MB")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [25, 100, 1000])
