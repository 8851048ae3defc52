"""The filter beside loops of SciPy quadratures: `python -m benchmarks.snyder AGAMID_TREE`.

The grid is that of Parag and Pybus (2018) for `bothvar`, with 20⁴ cells. SciPy is timed on a
sample of them.
"""

import math
import sys
import time
import warnings

import numpy as np
import numpyro.distributions as dist
from scipy.integrate import quad

import jaxbd

RANGES = {
    "initial_birth": (1, 100),
    "decay": (1, 25),
    "final_death": (1e-3, 0.01),
    "rise": (0.01, 1),
}
ACCURACY = {"epsabs": 1e-8, "epsrel": 1e-8}


def by_quadrature(times, initial_birth, decay, final_death, rise, *, closed_form):
    """Likelihood 5 from one quadrature between each two branchings, the youngest first."""
    root = times[-1]

    def birth(age):
        return initial_birth * math.exp(decay * (age - root))

    def net(age):
        return birth(age) + final_death * math.expm1(rise * (age - root))

    def antiderivative(age):
        return birth(age) / decay + final_death * (math.exp(rise * (age - root)) / rise - age)

    young = growth = odds = total = 0.0
    for old in times:
        offset = growth - antiderivative(young)

        def growth_to(age, young=young, growth=growth, offset=offset):
            if closed_form:
                return antiderivative(age) + offset
            return growth + quad(net, young, age, **ACCURACY)[0]

        odds += quad(lambda age: birth(age) * math.exp(growth_to(age)), young, old, **ACCURACY)[0]
        young, growth = old, growth_to(old)
        total += (math.log(birth(old)) + growth if old < root else 0) - 2 * math.log1p(odds)
    return total


def main(path):
    tree = jaxbd.read_tree(path)
    times = np.sort(tree.ages[tree.kinds == 1]).tolist()
    priors = {name: dist.Uniform(*ends) for name, ends in RANGES.items()}
    grid = {name: np.linspace(*ends, 20) for name, ends in RANGES.items()}
    warnings.simplefilter("ignore", jaxbd.ConvergenceWarning)
    model, snyder_filter, seconds = (
        jaxbd.ready_model("bothvar", priors=priors),
        jaxbd.snyder_filter,
        [],
    )
    for _ in range(3):
        began = time.process_time()
        found = snyder_filter(model, tree, grid=grid).log_likelihood
        seconds.append(time.process_time() - began)
    first, later = seconds[0], min(seconds[1:])
    print(
        f"The filter: {later:.2f} CPU s for {found.size:,} cells; {first:.2f} s with compilation.\n"
    )
    print(
        "| SciPy's inner integral | Cells timed | CPU s for the grid | Ratio "
        "| With compilation | Largest difference |"
    )
    print("|---" * 6 + "|")
    for name, closed_form, count in (("by quadrature", False, 100), ("in closed form", True, 1000)):
        cells = np.random.default_rng(0).integers(20, size=(count, 4))
        values = np.column_stack([grid[name][at] for name, at in zip(grid, cells.T, strict=True)])
        began = time.process_time()
        theirs = [by_quadrature(times, *row, closed_form=closed_form) for row in values.tolist()]
        whole = (time.process_time() - began) / count * found.size
        gap = np.abs(theirs - found[*cells.T]).max()
        print(
            f"| {name} | {count} | {whole:.0f} | {whole / later:.0f} "
            f"| {whole / first:.0f} | {gap:.0e} |"
        )


if __name__ == "__main__":
    main(sys.argv[1])
