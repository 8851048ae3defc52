"""Which tips are equally young, but for rounding? Every threshold is relative to the height."""

from __future__ import annotations

import numpy as np

from jaxbd.formats.raw import RawTree

_ARITHMETIC = 1e-9  # No sample is told from the present by less than this.
_FINE = 1e-4  # Rounding below this needs no gap to vouch for it.
_COARSE = 2e-3  # A last digit above this is more likely meant than rounded.
_MOST_DIGITS = 13  # Longer numbers count as exact.


def infer_tolerance(raw: RawTree, tip_ages: np.ndarray, height: float) -> float:
    """The age up to which a tip is as young as the youngest, and the error of any age."""
    ages = np.sort(tip_ages)
    floor = _ARITHMETIC * height
    tolerance = max(floor, _from_digits(raw, ages, height, floor))
    return max(tolerance, _from_gaps(ages, height, tolerance))


def significant_digits(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For positive numbers: the power of ten of the first digit, and how many digits follow."""
    values = np.maximum(values, 1e-290)
    first = np.floor(np.log10(values) + 1e-14)
    shifted = (values / 10.0**first)[:, None] * 10.0 ** np.arange(_MOST_DIGITS)
    is_whole = np.abs(shifted - np.rint(shifted)) < 1e-15 * shifted
    return first, np.where(is_whole.any(1), is_whole.argmax(1), 16)


def _last_places(raw: RawTree, height: float) -> np.ndarray | None:
    """The value of each length's last digit; None if the lengths do not look rounded."""
    lengths = np.abs(np.nan_to_num(raw.lengths))
    positive = lengths[1:][lengths[1:] > 0]
    if not positive.size:
        return None
    first, more = significant_digits(positive[:: 1 + positive.size // 1000])
    # Programs print a fixed number of decimals or of significant digits; the coarser applies.
    last = (first - more).min()
    if raw.decimals is not None and -raw.decimals < last and raw.decimals > 1:
        return np.full(len(lengths), 10.0**-raw.decimals)
    with np.errstate(divide="ignore"):
        places = 10.0 ** np.maximum(last, np.floor(np.log10(lengths)) - more.max())
    # Nine in ten rounded numbers use their last digit. Typed ones, like 10 and 9.994, do not.
    full = (first - more == last) | (more == more.max())
    return places if full.mean() > 0.6 or places[1:].max() < 1e-7 * height else None


def _from_digits(raw: RawTree, ages: np.ndarray, height: float, floor: float) -> float:
    places = _last_places(raw, height)
    if places is None:
        return 0.0
    unit = places[1:].max()
    if unit < 1e-3 * floor:
        return 0.0
    # Two paths from the root, each off by at most half a last digit for every branch.
    bound = float(raw.sum_from_root(places).max()) + floor
    # Rounding errors come in small steps; a tip beyond a wide step is really older.
    apart = (ages[1:] > bound) | (np.diff(ages) > 3 * unit + floor)
    level = int(apart.argmax()) + 1 if apart.any() else len(ages)
    spread, following = ages[level - 1], ages[level] if level < len(ages) else np.inf
    if bound <= _FINE * height:
        return min(bound, (spread + following) / 2)
    is_crowd = level == len(ages) >= 10 and spread <= 0.05 * height
    is_small = unit <= _COARSE * height and spread <= 5 * _COARSE * height
    return spread + floor if is_crowd or (is_small and following > 10 * spread) else 0.0


def _from_gaps(ages: np.ndarray, height: float, tolerance: float) -> float:
    """Rounding that the digits no longer show, as after rescaling.

    It scatters many tips over a tiny span with a wide gap behind; a young fossil stands alone.
    """
    level = int(np.searchsorted(ages, tolerance, side="right"))
    following = np.append(ages[1:], np.inf)
    ends = (ages > tolerance) & (ages <= _FINE * height) & (following > 100 * ages)
    for end in (np.flatnonzero(ends) + 1).tolist():
        if end - level >= max(2, end / 4):
            level, tolerance = end, ages[end - 1] * 1.5
    return float(tolerance)
