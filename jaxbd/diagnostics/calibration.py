"""The outcome of simulation-based calibration: ranks, coverage and a verdict."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbd.diagnostics.uniformity import UniformityTest

FALSE_ALARM = 0.01
"""The most often that a right sampler fails, over all quantities together."""


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `jaxbd.calibrate` found. Print it for the verdict.

    Attributes:
        ranks: For each quantity, such as "death", "birth[3]" or "log_likelihood", how many of a
            replicate's posterior draws lie below the true value. Ties are broken at random.
        draws: Posterior draws in each replicate, so that ranks run from 0 to this.
        converged: Which replicates' chains converged. The others are kept, because leaving out
            the hard cases would flatter a sampler.
        too_large: Replicates left out for the size of their tree. Choosing by the data alone
            leaves every posterior, and so the ranks, as they were.
        impossible: Draws from the prior that can give no tree, such as an infinite rate.
    """

    ranks: dict[str, np.ndarray]
    draws: int
    converged: np.ndarray
    too_large: int
    impossible: int

    @cached_property
    def _test(self) -> UniformityTest:
        return UniformityTest(len(self.converged), self.draws)

    @property
    def _level(self) -> float:
        # Below the resolution of the simulated p-values no quantity could ever fail.
        return max(FALSE_ALARM / len(self.ranks), 1e-5)

    @cached_property
    def p_values(self) -> dict[str, float]:
        """For each quantity, the chance of ranks as far from uniform as these."""
        return {name: self._test.p_value(ranks) for name, ranks in self.ranks.items()}

    @property
    def passed(self) -> bool:
        return min(self.p_values.values()) > self._level

    def coverage(self, probability: float = 0.9) -> dict[str, float]:
        """How often the central posterior interval of this probability held the truth."""
        # A rank on the interval's edge counts in part, which keeps the expectation exact.
        cells = self.draws + 1
        edge = cells * (1 - probability) / 2
        return {
            name: float(np.mean((np.minimum(r + 1, cells - edge) - np.maximum(r, edge)).clip(0)))
            for name, r in self.ranks.items()
        }

    def __repr__(self) -> str:
        worst = sorted(self.p_values, key=self.p_values.__getitem__)
        failed = [name for name in worst if self.p_values[name] <= self._level]
        if failed:
            verdict = (
                f"Not calibrated: the ranks of {len(failed)} of {len(worst)} quantities are not "
                f"uniform ({', '.join(failed[:5])}{', ...' * (len(failed) > 5)})."
            )
        else:
            verdict = f"Calibrated: the ranks of all {len(worst)} quantities look uniform."
        lines = [
            verdict,
            f"The smallest p-value is {self.p_values[worst[0]]:.2g}, for {worst[0]}; "
            f"a quantity fails at {self._level:.2g}.",
        ]
        for probability in (0.5, 0.9):
            shares = self.coverage(probability).values()
            lines.append(
                f"{probability:.0%} intervals held the truth in {min(shares):.1%} to "
                f"{max(shares):.1%} of replicates."
            )
        lines.append(
            f"{len(self.converged):,} replicates were ranked, {np.sum(~self.converged):,} of them "
            f"from chains that had not converged. Left out: {self.too_large:,} with too large a "
            f"tree, {self.impossible:,} that could give none."
        )
        if failed and self.converged.mean() < 0.8:
            lines.append("Unconverged chains alone can cause this: raise max_draws.")
        return "\n".join(lines)
