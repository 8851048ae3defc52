"""How often the plain-words verdict is right, on trees whose history is known."""

import numpy as np
import pytest

from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.run import fit
from jaxbd.diagnostics.bayes_factor import POSITIVE
from jaxbd.diagnostics.changes import find_changes

TREES = 24


def constant_rate_branching_times(rng, tips, birth, death, age):
    """Given their number they are independent, with a known law (Gernhard 2008)."""
    net = birth - death
    scaled = rng.random(tips - 2) * -np.expm1(-net * age) / (birth - death * np.exp(-net * age))
    return np.append(age, np.log((1 - death * scaled) / (1 - birth * scaled)) / net)


def changes_in(path, prior):
    return find_changes(fit(Flags(path, prior=[prior], quiet=True)))


@pytest.mark.parametrize("prior", ["hsmrf", "gmrf"])
def test_constant_rate_trees_are_not_said_to_shift(tmp_path, prior):
    rng, found = np.random.default_rng(0), []
    for at in range(TREES):
        tips, turnover = (30, 200, 1000, 5000)[at % 4], (0.2, 0.8)[at // 4 % 2]
        birth = np.log(1 + (tips / 2 - 1) * (1 - turnover)) / 100 / (1 - turnover)
        times = constant_rate_branching_times(rng, tips, birth, turnover * birth, 100)
        np.savetxt(tmp_path / "times.txt", times)
        found.append(changes_in(tmp_path / "times.txt", prior))
    clear = sum(bool(each.clear) for each in found)
    hints = sum(
        bool(each.candidate and each.candidate.support.two_ln >= POSITIVE) for each in found
    )
    print(f"\n{prior}: of {TREES} constant-rate trees, {clear} shift and {hints} may have")
    # At a true rate of 2%, more than 2 in 24 has a chance of 1%.
    assert clear <= 2


@pytest.mark.parametrize("prior", ["hsmrf", "gmrf"])
@pytest.mark.parametrize("name", ["sim200", "sim5000"])
def test_the_simulated_shift_is_found_and_nothing_else(shared, name, prior):
    (change,) = changes_in(shared / "data" / "simulated" / f"{name}.tre", prior).clear
    print(f"\n{name} {prior}: {change}")
    assert change.direction == "fall"
    # The root's age is 100 only up to rounding, and so is the middle break 50.
    assert round(change.age_young, 6) <= 50 <= round(change.age_old, 6)
    assert change.age == pytest.approx(50, abs=5)
