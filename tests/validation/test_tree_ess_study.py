"""Do ESS-many independent trees vary as much as the chains do? (Magee 2021, section 4.3.3)"""

from collections import defaultdict

import numpy as np

from jaxbd.diagnostics.tree_ess import Measures
from tests.tree_walks import all_trees, as_topologies, rugged_distribution, walk

TAXA, CHAINS, KEPT = 8, 100, 1000
METHODS = ("frechet_correlation", "median_pseudo", "min_pseudo", "approximate", "every tree")


def errors(samples, probabilities):
    """The spread between samples of split probabilities, tree probabilities and the consensus."""
    holds = all_trees(TAXA)[1]
    trees = np.array([np.bincount(each, minlength=len(holds)) / len(each) for each in samples])
    splits = trees @ holds
    distances = np.sum((splits > 0.5) != (splits.mean(0) > 0.5), 1)
    return {
        "splits": splits.std(0)[np.abs(probabilities @ holds - 0.5) < 0.49],
        "trees": trees.std(0)[probabilities > 0.001],
        "consensus": np.sqrt([np.mean(distances**2)]),
    }


def test_the_measures_reflect_the_monte_carlo_error():
    random, found = np.random.default_rng(0), defaultdict(list)
    for roughness in (1.0, 1.5, 2.0, 2.5):
        probabilities = rugged_distribution(TAXA, roughness, random)
        for thin in (1, 10, 300):
            chains = walk(TAXA, probabilities, CHAINS, KEPT, thin, random)
            true = errors(chains, probabilities)
            measures = [Measures(as_topologies(TAXA, chain)) for chain in chains]
            for method in METHODS:
                sizes = [KEPT if method == "every tree" else m.value(method) for m in measures]
                independent = [
                    random.choice(len(probabilities), max(round(size), 1), p=probabilities)
                    for size in sizes
                ]
                mixed = thin == 300 if method == "every tree" else np.mean(sizes) >= 500
                for summary, error in errors(independent, probabilities).items():
                    varies = true[summary] > 0
                    found[summary, method, bool(mixed)] += [
                        *1 - error[varies] / true[summary][varies]
                    ]

    print("\n| Summary | Measure | ESS ≥ 500 | Values | RMCE: 25, 50, 75% | Median ITMCE |")
    for (summary, method, mixed), values in sorted(found.items()):
        if values:
            low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
            cells = f"{len(values)} | {low:.2f}, {median:.2f}, {high:.2f} | {1 / (1 - median):.2f}"
            print(f"| {summary} | {method} | {mixed} | {cells} |")

    def median(*key):
        return np.median(found["splits", *key])

    for method in METHODS[:2]:
        assert abs(median(method, True)) < 0.15
        assert abs(median(method, False)) < median("every tree", False) / 2
    assert median("min_pseudo", True) < median("median_pseudo", True)
    # Counting every tree must fail the same standard, or the study could not.
    assert median("every tree", False) > 0.5
