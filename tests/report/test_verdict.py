import numpy as np

from jaxbd.report.verdict import verdict
from jaxbd.trees.tree import Tree
from tests.constructed import constructed, steps


def test_a_fall_is_told_with_its_size_age_and_bound():
    change, death, convergence = verdict(
        constructed(birth=steps(30, 0.1, 70, 0.4), death=np.linspace(0, 1, 1000))
    )
    assert change.startswith("The birth rate fell 4-fold (90% interval 3.8 to 4.2) at age 30: ")
    assert "2 ln BF > 1" in change
    assert death == "The death rate was held constant: 0.5 (90% interval 0.05 to 0.95)."
    assert convergence.startswith("The chains converged")


def test_a_flat_rate_is_told_as_no_change():
    line, _ = verdict(constructed(birth=steps(100, 0.1)))
    assert line.startswith("No clear change in the birth rate")
    assert "very strong evidence against" in line
    assert "may have" not in line


def test_a_doubtful_change_is_only_a_maybe():
    draws = steps(30, 0.4, 70, 0.1)
    draws[:200] = 0.2
    line, _ = verdict(constructed(birth=draws))
    assert line.startswith("No clear change")
    assert "It may have risen 4-fold" in line
    assert "probability 0.80" in line


def test_an_epidemic_is_told_in_dates():
    draws = steps(20, 0.5, 50, 3.0, 30, 1.0)
    attrs = {"present": 2020.0, "windows": [10.0, 40.0]}
    rise, fall, growth, window, _ = verdict(constructed(reproduction_number=draws, attrs=attrs))
    assert "rose 3-fold" in rise
    assert "at 1950.0" in rise
    assert "fell 6-fold" in fall
    assert "above 1 between 1950.0 and 2000.0, and below 1 between 2000.0 and 2020.0" in growth
    assert window.startswith("Between 1980.0 and 2010.0, a fall of any size")


def test_only_very_strong_support_counts_as_a_mass_extinction():
    sizes = np.zeros((1000, 99))
    sizes[:, 65], sizes[:100, 19] = 0.9, 0.8
    attrs = {"time_unit": "Ma"}
    _, found, weak, _ = verdict(constructed(birth=steps(100, 0.1), events=sizes, attrs=attrs))
    assert found.startswith("A mass extinction at 66 Ma struck 90% of lineages")
    assert weak.endswith("20 Ma (2 ln BF = 6.2).")
    none = verdict(constructed(birth=steps(100, 0.1), events=0 * sizes))[1]
    assert none.startswith("No mass extinction was detected")


def test_of_many_changes_the_largest_are_told_with_a_caution_about_polytomies():
    zigzag = steps(10, 1, 10, 2, 10, 1, 10, 2, 10, 1, 10, 2, 10, 1, 10, 2, 10, 1, 10, 9)
    tree = Tree.from_branching_times([100.0, 50.0, 50.0])
    count, first, *others, caution, _ = verdict(constructed(birth=zigzag, tree=tree))
    assert count == "The birth rate changed 9 times; the 6 largest follow."
    assert "fell 9-fold" in first
    assert len(others) == 5
    assert caution.startswith("Caution: 50% of the branchings")
