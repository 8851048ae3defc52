"""Known distributions on topologies, and chains of NNI moves on them (Magee 2021, 4.3.3)."""

from collections import defaultdict
from functools import cache
from itertools import combinations

import numpy as np
from scipy import sparse

from jaxbd.trees.splits import Topologies


@cache
def all_trees(taxa):
    """Each unrooted topology as Newick; whether it has each split; its NNI neighbours."""

    def grafts(tree, tip):
        yield tree, tip
        if isinstance(tree, tuple):
            yield from ((left, tree[1]) for left in grafts(tree[0], tip))
            yield from ((tree[0], right) for right in grafts(tree[1], tip))

    def clades(tree):
        if not isinstance(tree, tuple):
            return [1 << tree]
        left, right = map(clades, tree)
        return [left[0] | right[0], *left, *right]

    trees = [1]
    for tip in range(2, taxa):
        trees = [new for tree in trees for new in grafts(tree, tip)]
    splits = [sorted(c for c in clades(tree)[1:] if c.bit_count() > 1) for tree in trees]
    holds, sharing = np.zeros((len(trees), 2**taxa), bool), defaultdict(list)
    for at, own in enumerate(splits):
        holds[at, own] = True
        for rest in combinations(own, taxa - 4):
            sharing[rest].append(at)
    neighbours = [
        [other for rest in combinations(own, taxa - 4) for other in sharing[rest] if other != at]
        for at, own in enumerate(splits)
    ]
    texts = [f"(0,{str(tree).replace(' ', '')[1:]};" for tree in trees]
    return texts, holds[:, holds.any(0)], np.array(neighbours)


def rugged_distribution(taxa, roughness, random):
    """Each split has a random worth, and a topology's log probability is their sum."""
    holds = all_trees(taxa)[1]
    weights = np.exp(holds @ random.normal(0, roughness, holds.shape[1]))
    return weights / weights.sum()


def walk(taxa, probabilities, chains, kept, thin, random):
    """Topologies as (chain, draw), from a start in the distribution itself."""
    neighbours = all_trees(taxa)[2]
    state, draws = random.choice(len(probabilities), chains, p=probabilities), []
    for _ in range(kept):
        picks = random.integers(neighbours.shape[1], size=(thin, chains))
        for pick, bar in zip(picks, random.uniform(size=(thin, chains)), strict=True):
            new = neighbours[state, pick]
            state = np.where(bar * probabilities[state] < probabilities[new], new, state)
        draws.append(state)
    return np.transpose(draws)


def as_topologies(taxa, draws):
    distinct, index = np.unique(draws, return_inverse=True)
    return Topologies(sparse.csr_array(all_trees(taxa)[1][distinct]), index)


def newick_chains(count=2, kept=150, thin=3, seed=0, taxa=6):
    random = np.random.default_rng(seed)
    draws = walk(taxa, rugged_distribution(taxa, 1.0, random), count, kept, thin, random)
    return [[all_trees(taxa)[0][at] for at in chain] for chain in draws]
