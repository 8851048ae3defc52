"""Whether ranks are uniform: the ECDF test with simultaneous bands of Säilynoja et al. (2022)."""

import numpy as np
from scipy.stats import binom

_SIMULATIONS = 200_000


class UniformityTest:
    """For `replicates` ranks from 0 to `draws`. The statistic is the smallest pointwise tail
    probability along the ECDF, and its null distribution is simulated."""

    def __init__(self, replicates: int, draws: int) -> None:
        self.replicates = replicates
        self.expected = np.arange(1, draws + 1) / (draws + 1)
        counts, share = np.arange(replicates + 1), self.expected[:, None]
        below, above = binom.cdf(counts, replicates, share), binom.sf(counts - 1, replicates, share)
        self._tails = np.minimum(below, above)
        uniform = np.full(draws + 1, 1 / (draws + 1))
        null = np.random.default_rng(0).multinomial(replicates, uniform, _SIMULATIONS)
        self._null = np.sort(self._statistic(null))

    def _statistic(self, histogram: np.ndarray) -> np.ndarray:
        return self._tails[np.arange(len(self.expected)), histogram.cumsum(-1)[..., :-1]].min(-1)

    def _histogram(self, ranks: np.ndarray) -> np.ndarray:
        return np.bincount(ranks, minlength=len(self.expected) + 1)

    def p_value(self, ranks: np.ndarray) -> float:
        as_extreme = np.searchsorted(self._null, self._statistic(self._histogram(ranks)), "right")
        return float((as_extreme + 1) / (_SIMULATIONS + 1))

    def difference(self, ranks: np.ndarray) -> np.ndarray:
        """The ECDF minus the uniform one, at `expected`."""
        return self._histogram(ranks).cumsum()[:-1] / self.replicates - self.expected

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds that the whole `difference` of uniform ranks leaves with this probability."""
        inside = self._tails >= self._null[int(level * _SIMULATIONS)]
        lowest, highest = inside.argmax(1), self.replicates - inside[:, ::-1].argmax(1)
        return lowest / self.replicates - self.expected, highest / self.replicates - self.expected
