"""The cost of a gradient against the number of tips: `python -m benchmarks.density`."""

import time

import jax
import numpy as np

import jaxbd

EPOCHS, AGE, CALLS = 100, 100.0, 2000


def yule_tree(tips):
    """Branching ages of a pure-birth tree of this size, and the rate that suits it."""
    birth = np.log(tips / 2) / AGE
    uniform = np.random.default_rng(0).uniform(size=tips - 2)
    ages = -np.log1p(uniform * np.expm1(-birth * AGE)) / birth
    return jaxbd.Tree.from_branching_times(np.append(ages, AGE)), birth


def seconds_a_call(tips):
    tree, birth = yule_tree(tips)

    def score(rates):
        return jaxbd.EpisodicBirthDeath(*rates, age=AGE, rho=0.8).log_prob(tree)

    def repeat(rates):
        # Each call feeds the next, so that none can be skipped; the loop keeps Python out.
        return jax.lax.fori_loop(0, CALLS, lambda _, r: r + 1e-30 * jax.grad(score)(r), rates)

    rates, began = np.outer([1.5 * birth, 0.5 * birth], np.ones(EPOCHS)), time.process_time()
    compiled = jax.jit(repeat).lower(rates).compile()
    preparation, times = time.process_time() - began, []
    for _ in range(7):
        began = time.process_time()
        compiled(rates).block_until_ready()
        times.append((time.process_time() - began) / CALLS)
    return min(times), preparation


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"| Tips | µs a gradient | Ratio to 200 tips | Preparation, s |\n{'|---' * 4}|")
    first = None
    for tips in (200, 5000, 1_000_000):
        each, preparation = seconds_a_call(tips)
        first = first or each
        print(
            f"| {tips:,} | {each * 1e6:.0f} | {each / first:.2f} | {preparation:.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
