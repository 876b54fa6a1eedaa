"""Times such as 2010 + 1/12, put back where they were before float32 or a few decimals rounded them."""

from __future__ import annotations

import numpy as np

from ..core.matrices import Array

_PARTS_OF_A_UNIT = (2, 3, 4, 5, 6, 10, 12, 20, 24, 26, 52, 100, 365)
_DRIFT_OF_MONTHS = 0.009  # in years: as days over 365, a month starts up to three days from its twelfth


def rounding_error(numbers: Array, step: float) -> float:
    """How far storage may have moved these numbers. Rounding too coarse to tell a `step` is not suspected."""
    fractional = numbers[np.isfinite(numbers) & (numbers != np.round(numbers))]
    if not len(fractional):
        return 0.0
    in_float32 = 2.0 ** (int(np.frexp(np.abs(fractional).max())[1]) - 24)  # its spacing there
    if in_float32 > step / 8:
        in_float32 = 0.0
    # One decimal is more often exact than rounded, but for the quarters of a year.
    for decimals in range(1 if _are_years(fractional) else 2, 7):
        in_decimals = 0.5 * 10.0**-decimals
        if np.abs(np.round(fractional, decimals) - fractional).max() <= in_float32 / 2 and in_decimals <= step / 3:
            return in_decimals + in_float32
    return in_float32


def unrounded(times: Array) -> Array:
    """Sorted times on the regular grid that they were rounded from, or as they are if there is none."""
    gaps = np.diff(times)
    error = rounding_error(times, float(np.median(gaps)))
    if not error:
        return times
    for parts in _PARTS_OF_A_UNIT:
        counts = np.round(times * parts)
        allowed = max(error, _DRIFT_OF_MONTHS) if parts <= 12 and _are_years(times) else error
        if 1 <= np.diff(counts).min() <= 3 and np.abs(counts / parts - times).max() <= allowed < 1 / (3 * parts):
            return counts / parts
    # Steps that do not divide the unit, such as weeks of 7 / 365.25 years.
    counts = np.append(0, np.cumsum(np.round(gaps / gaps[gaps <= gaps.min() + 4 * error].mean())))
    grid = times[0] + counts * (times[-1] - times[0]) / counts[-1]
    return grid if np.abs(grid - times).max() <= 2 * error <= gaps.min() / 4 else times


def _are_years(numbers: Array) -> bool:
    return bool(((numbers > 1000) & (numbers < 3000)).all())
