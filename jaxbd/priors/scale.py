"""The scale ζ of a field, from the number of twofold shifts expected (Magee et al. 2020)."""

from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from jaxbd.errors import InputError

# The log of an increment's random scale. The grid avoids 0, and the trapezoid rule on it is
# accurate to rounding because both densities below are analytic and decay exponentially.
_STEP = 0.125
_LOG_SCALE = np.arange(-60 + _STEP / 2, 60, _STEP)
_ONE_HALF_CAUCHY = 1 / (np.pi * np.cosh(_LOG_SCALE))
_TWO_HALF_CAUCHYS = 2 * _LOG_SCALE / (np.pi**2 * np.sinh(_LOG_SCALE))


TENFOLD = 1.17481
"""The standard deviation of a log that puts 95% within a factor of ten of the median."""


def expected_shifts(units: np.ndarray, *, horseshoe: bool) -> float:
    """How many increments, with these fixed parts of their scales, exceed ln 2 on average."""
    units, copies = np.unique(units, return_counts=True)
    exceeds = erfc(np.log(2) / (np.sqrt(2) * units[:, None] * np.exp(_LOG_SCALE)))
    return float(copies @ exceeds @ (_TWO_HALF_CAUCHYS if horseshoe else _ONE_HALF_CAUCHY) * _STEP)


@lru_cache(maxsize=64)
def solve_zeta(shifts: float, relative: tuple[float, ...], *, horseshoe: bool) -> float:
    """The ζ at which increments with scales ζ · `relative` make this many shifts on average."""
    if not 1e-9 < shifts < 0.999 * len(relative):
        raise InputError(
            f"expected_shifts={shifts:g} must be above 0 and below the number of places where "
            f"the field can change, {len(relative)}. Change it, or use more epochs."
        )

    def excess(log_zeta: float) -> float:
        return expected_shifts(np.exp(log_zeta) * np.array(relative), horseshoe=horseshoe) - shifts

    return float(np.exp(brentq(excess, -45, 25, xtol=1e-10)))
