"""What chains of trees say about splits, and how far that can be trusted."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxbd.diagnostics import summary_trees
from jaxbd.diagnostics.proportions import difference_interval, jeffreys_interval
from jaxbd.diagnostics.tree_ess import DEFAULT, Measures, method_name
from jaxbd.diagnostics.tree_space import tree_map
from jaxbd.diagnostics.tree_stability import RARE, Stability, split_deviations, stability
from jaxbd.errors import InputError
from jaxbd.formats.text import blaming
from jaxbd.formats.tree_chains import read_chains
from jaxbd.trees.splits import TreeChains

ENOUGH_ESS = 500
"""Below it, every measure can be far too high for some splits (Magee 2021, section 4.4.1)."""


class Disagreement(NamedTuple):
    """A split, by its place in `TreeSummary.splits`, and the two chains furthest apart on it."""

    split: int
    chains: tuple[int, int]


def summarize_trees(
    chains: Any,
    *,
    method: str = DEFAULT,
    rooted: bool | None = None,
    burnin: float = 0.0,
    level: float = 0.95,
    seed: int = 0,
) -> TreeSummary:
    """Split probabilities with their Monte Carlo error, and summary trees.

    Args:
        chains: As for `tree_ess`, like the options not listed here.
        method: The ESS measure that sets the width of every interval.
        level: Of the confidence intervals.
    """
    method = method_name(method)
    if not 0 < level < 1:
        raise InputError(f"level (--level) lies between 0 and 1, such as 0.95; not {level!r}.")
    trees = read_chains(chains, burnin=burnin, rooted=rooted)
    for note in trees.notes:
        warnings.warn(note, stacklevel=2)
    return TreeSummary(trees, method, level, seed)


class TreeSummary:
    """Made by `summarize_trees`. Splits are in order of falling probability.

    Attributes:
        names: Of the chains.
        taxa: In alphabetical order.
        rooted: Whether splits are clades.
        num_trees, num_topologies, ess: For each chain.
        probabilities: For each chain and split.
        pooled: Each split's share of all trees.
    """

    def __init__(self, trees: TreeChains, method: str, level: float, seed: int) -> None:
        self._trees, self._seed = trees, seed
        self._measures = [Measures(chain, seed) for chain in trees.chains]
        self.names, self.taxa, self.rooted = trees.names, trees.taxa, trees.rooted
        self.method, self.level = method, level
        self.num_trees = np.array([len(chain) for chain in trees.chains])
        self.num_topologies = np.array([len(chain.counts) for chain in trees.chains])
        self.ess = self.ess_by(method)
        shares, seen = trees.pooled.probabilities, np.flatnonzero(trees.informative)
        self._ids = seen[np.argsort(-shares[seen], kind="stable")]
        self.probabilities = np.array([chain.probabilities[self._ids] for chain in trees.chains])
        self.pooled = shares[self._ids]

    def ess_by(self, method: str) -> np.ndarray:
        """Each chain's ESS by any of `tree_ess`'s measures."""
        name, values = method_name(method), []
        for place, measures in zip(self.names, self._measures, strict=True):
            with blaming(place):
                values.append(measures.value(name))
        return np.array(values)

    def split(self, place: int) -> tuple[str, ...]:
        """The taxa of a clade or, in unrooted trees, of the split's smaller side."""
        inside = self._trees.taxa_in(self._ids[place])
        if not self.rooted and 2 * len(inside) > len(self.taxa):
            inside = np.setdiff1d(np.arange(len(self.taxa)), inside)
        return tuple(self.taxa[taxon] for taxon in inside)

    @cached_property
    def splits(self) -> list[tuple[str, ...]]:
        return [self.split(place) for place in range(len(self._ids))]

    @cached_property
    def intervals(self) -> np.ndarray:
        """Jeffreys intervals on `probabilities`, with the two ends along the last axis."""
        pairs = zip(self.probabilities, self.ess, strict=True)
        return np.array([self._interval(shares, size) for shares, size in pairs])

    @cached_property
    def pooled_intervals(self) -> np.ndarray:
        """These hold only if the chains agree."""
        return self._interval(self.pooled, self._pooled_ess)

    def _interval(self, shares: np.ndarray, size: float) -> np.ndarray:
        distinct, which = np.unique(shares, return_inverse=True)
        return jeffreys_interval(distinct, size, self.level)[which]

    @property
    def _pooled_ess(self) -> float:
        # Chains count by their lengths, so this is their sum only if they mix equally well.
        return float(1 / np.sum((self.num_trees / self.num_trees.sum()) ** 2 / self.ess))

    def difference(self, first: int, second: int, *, level: float | None = None) -> np.ndarray:
        """Agresti-Caffo intervals on each split's probability in one chain minus another."""
        pair = [first, second]
        return difference_interval(self.probabilities[pair], self.ess[pair], level or self.level)

    def apart(self, first: int, second: int) -> np.ndarray:
        """For each split, whether two chains differ on it by more than chance."""
        return self._gaps(first, second) > 0

    def _gaps(self, first: int, second: int) -> np.ndarray:
        """By how much each difference clears zero, allowing for how many are looked at."""
        mean, chains = self.probabilities.mean(0), len(self.names)
        uncertain = (mean > RARE) & (mean < 1 - RARE)
        level = 1 - (1 - self.level) / max(math.comb(chains, 2) * uncertain.sum(), 1)
        low, high = self.difference(first, second, level=level).T
        return np.maximum(low, -high) * uncertain

    @cached_property
    def disagreements(self) -> list[Disagreement]:
        """The splits on which some two chains are `apart`, the clearest first."""
        pairs = list(combinations(range(len(self.names)), 2))
        gaps = np.array([np.zeros_like(self.pooled), *(self._gaps(*pair) for pair in pairs)])
        widest = gaps.max(0)
        order = np.argsort(-widest, kind="stable")[: np.sum(widest > 0)]
        return [Disagreement(int(at), pairs[gaps[1:, at].argmax()]) for at in order]

    @property
    def asdsf(self) -> float:
        """The mean standard deviation of split frequencies above 1%; NaN for one chain."""
        return float(self._deviations().mean())

    @property
    def max_sdsf(self) -> float:
        return float(self._deviations().max())

    def _deviations(self) -> np.ndarray:
        return split_deviations(self.probabilities) if len(self.names) > 1 else np.full(1, np.nan)

    def consensus_tree(self) -> str:
        """The majority-rule consensus of all chains, as NEXUS text."""
        return self._tree(summary_trees.majority_splits(self._trees), "consensus")

    def mcc_tree(self) -> str:
        """The maximum clade credibility tree, as NEXUS text; if rooted, with mean node ages."""
        return self._tree(summary_trees.most_credible_splits(self._trees), "mcc")

    def _tree(self, splits: np.ndarray, name: str) -> str:
        return summary_trees.summary_tree(self._trees, splits, name, self._pooled_ess, self.level)

    def stability(self) -> list[Stability]:
        """For each chain, the block-bootstrap curves of its summaries against its length."""
        random = np.random.default_rng(self._seed)
        return [stability(chain, random) for chain in self._trees.chains]

    def tree_map(self) -> list[np.ndarray]:
        """For each chain, two coordinates of evenly spaced trees, near if they are alike."""
        return tree_map(self._trees)

    def verdict(self) -> list[str]:
        """The findings, in sentences."""
        kind, least = "clade" if self.rooted else "split", self.ess.min()
        if np.all(self.num_topologies == 1) and not np.ptp(self.probabilities, axis=0).any():
            return ["All trees have one topology: it is fixed or certain, or nothing moved."]
        if least >= ENOUGH_ESS:
            said = [f"Every chain has a tree ESS of at least {ENOUGH_ESS}, enough for error bars."]
        else:
            said = [
                f"Too few independent trees: chain {self.ess.argmin() + 1} has a tree ESS of "
                f"{least:.0f}, and {ENOUGH_ESS} are needed. Run at least "
                f"{np.ceil(ENOUGH_ESS / least):.0f} times as long; until then the intervals may "
                "be too narrow."
            ]
        if len(self.names) == 1:
            return [*said, "One chain cannot show a peak that it never found. Run another."]
        spread = f"ASDSF {self.asdsf:.3f}, largest {self.max_sdsf:.3f}"
        if not self.disagreements:
            return [*said, f"No {kind} differs between chains by more than chance ({spread})."]
        count = len(self.disagreements)
        said.append(
            f"The chains disagree on {count} {kind}{'s' * (count > 1)} by more than chance "
            f"({spread}), so do not pool them yet. Check the burn-in, or try heated chains."
        )
        return said + [self._describe(each) for each in self.disagreements[:3]]

    def _describe(self, disagreement: Disagreement) -> str:
        taxa, pair = self.split(disagreement.split), list(disagreement.chains)
        named = ", ".join(taxa[:4]) + f" and {len(taxa) - 4} more" * (len(taxa) > 4)
        one, other = self.probabilities[pair, disagreement.split]
        first, second = (chain + 1 for chain in pair)
        return f"{{{named}}} has {one:.2f} in chain {first} and {other:.2f} in chain {second}."

    def __repr__(self) -> str:
        rows = zip(self.names, self.num_trees, self.ess, strict=True)
        lines = [f"{name}: {count:,} trees, ESS {ess:.0f}" for name, count, ess in rows]
        return "\n".join(lines + self.verdict())
