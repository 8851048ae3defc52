"""The density as Magee (2021, equations 2.1 to 2.10) writes it: branch by branch, in mpmath.

It shares no formula with the product. Its closed forms divide by birth and by A, so rates are
nudged off zero by far less than the working precision can hide.
"""

from functools import lru_cache

import mpmath as mp
import numpy as np

from jaxbd.trees.tree import Kind

RATES = ("birth", "death", "sampling", "removal")
EVENTS = ("mass_extinction", "burst", "mass_sampling", "mass_removal")


@lru_cache(maxsize=1000)
def _exp(x, digits):
    return mp.exp(x)


def _digits(values):
    """Enough for a third of them to resolve exp(-rate × age)."""
    return 3000 if max(np.max(values["birth"]), np.max(values["death"])) > 50 else 150


class Process:
    def __init__(self, values):
        self.edges = [mp.mpf(0), *map(mp.mpf, values["breaks"])]
        n = len(self.edges)
        for name in RATES + EVENTS:
            value = values.get(name, 0)
            value = value if isinstance(value, list) else [value] * (n - (name in EVENTS))
            setattr(self, name, [0] * (name in EVENTS) + [mp.mpf(v) for v in value])
        self.birth = [b + mp.mpf(10) ** (-mp.mp.dps // 2) for b in self.birth]
        self.rho, self.age = mp.mpf(values.get("rho", 1)), mp.mpf(values["age"])
        # E on the young side of each break, after its burst, after its extinction, and at last.
        self.at_break = [(1, 1, 1, 1 - self.rho)]
        for i in range(1, n):
            young = self.solve(i - 1, self.edges[i])[0]
            split = (1 - self.burst[i]) * young + self.burst[i] * young**2
            struck = self.mass_extinction[i] + (1 - self.mass_extinction[i]) * split
            self.at_break.append((young, split, struck, (1 - self.mass_sampling[i]) * struck))

    def solve(self, i, t):
        """E and D at age t of epoch i, with D = 1 at the epoch's young edge."""
        birth, death, sampling = self.birth[i], self.death[i], self.sampling[i]
        a = mp.sqrt((birth - death - sampling) ** 2 + 4 * birth * sampling)
        b = ((1 - 2 * self.at_break[i][3]) * birth + death + sampling) / a
        decay = _exp(-a * (t - self.edges[i]), mp.mp.dps)
        low, high = 1 + b - decay * (1 - b), 1 + b + decay * (1 - b)
        return (birth + death + sampling - a * low / high) / (2 * birth), 4 * decay / high**2

    def epoch(self, t):
        return sum(edge <= t for edge in self.edges) - 1

    def branch(self, young, old):
        density, i = mp.mpf(1), self.epoch(young)
        while i + 1 < len(self.edges) and self.edges[i + 1] < old:
            density *= self.solve(i, self.edges[i + 1])[1] / self.solve(i, young)[1]
            i, young = i + 1, self.edges[i + 1]
            density *= self.unsplit(i) * (1 - self.mass_extinction[i]) * (1 - self.mass_sampling[i])
        return density * self.solve(i, old)[1] / self.solve(i, young)[1]

    def unsplit(self, i):
        return 1 - self.burst[i] + 2 * self.burst[i] * self.at_break[i][0]

    def node(self, kind, t):
        i = self.epoch(t)
        on_break = i > 0 and t == self.edges[i]
        if kind == Kind.EXTANT:
            return self.rho
        if kind == Kind.BRANCHING:
            if on_break and self.burst[i]:
                return self.burst[i] * (1 - self.mass_extinction[i]) * (1 - self.mass_sampling[i])
            return self.birth[i]
        if on_break and self.mass_sampling[i]:
            taken, removal, unseen = (
                self.mass_sampling[i],
                self.mass_removal[i],
                self.at_break[i][2],
            )
            passes = self.unsplit(i) * (1 - self.mass_extinction[i])
        else:
            taken, removal, unseen, passes = (
                self.sampling[i],
                self.removal[i],
                self.solve(i, t)[0],
                1,
            )
        if kind == Kind.ANCESTOR:
            return taken * (1 - removal) * passes
        return taken * (removal + (1 - removal) * unseen)

    def sampled(self):
        return 1 - self.solve(self.epoch(self.age), self.age)[0]


def density(tree, values, start="crown", condition="none"):
    process, lineages = Process(values), 2 if start == "crown" else 1
    ages = [mp.mpf(age) for age in values.get("ages", tree.ages)]
    total = mp.mpf(1)
    if start == "crown":
        ages[0] = process.age
    else:
        total = process.node(tree.kinds[0], ages[0]) * process.branch(ages[0], process.age)
    for age, parent, kind in zip(ages[1:], tree.parents[1:], tree.kinds[1:], strict=True):
        total *= process.node(kind, age) * process.branch(age, ages[parent])
    if condition == "sampled":
        total /= process.sampled() ** lineages
    elif condition != "none":
        assert not any(process.removal + process.mass_removal)
        extant = Process({**values, "sampling": 0, "mass_sampling": 0}).sampled()
        either = process.sampled()
        both = either**2 - (either - extant) ** 2
        total /= both if condition == "sampled_and_extant" and lineages == 2 else extant**lineages
    return total


def value(tree, values, **options):
    with mp.workdps(_digits(values)):
        return float(mp.log(density(tree, values, **options)))


def derivative(tree, values, name, index=None, **options):
    """One-sided, so that it also holds on the edge of a parameter's range."""
    with mp.workdps(_digits(values)):
        step = mp.mpf(10) ** (-mp.mp.dps // 3) * (-1 if name == "rho" else 1)
        moved = values[name]
        if index is None:
            moved = mp.mpf(moved) + step
        else:
            moved = [mp.mpf(v) + step * (i == index) for i, v in enumerate(moved)]
        after = density(tree, {**values, name: moved}, **options)
        return float((after / density(tree, values, **options) - 1) / step)
