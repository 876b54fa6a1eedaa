"""Secants of several columns in the treatment, narrowed row by row until they are tangents."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.blocks import take
from ..core.matrices import Array

SHRINK = 4
ROUNDS = 20
TOLERANCE = 1e-7  # of a slope
NOISY_TOLERANCE = 1e-4  # will do where a narrower step only adds rounding error
ROUNDING = 8 * np.finfo(float).eps

# The columns at the lower and the upper ends of some rows' steps, each cut to a share of its first length.
Heights = Callable[[Array, float], Array]


@dataclass(frozen=True)
class _Secant:
    """Each column's slope in the first, and NaN where there is none; with its rounding error and its usual size."""

    slopes: Array
    rounding: Array
    size: Array
    is_short: Array

    @classmethod
    def between(cls, ends: Array, spreads: Array, longest: float) -> _Secant:
        """`spreads` are the columns' standard deviations. `longest` is the longest step to accept, in the first's."""
        below, above = ends
        change = above - below
        rise = np.where(change[:, :1] == 0, np.nan, change[:, :1])
        slopes = change / rise
        # Models see the columns centred and scaled, so their spread limits their precision too.
        rounding = ROUNDING * (np.abs(above) + spreads) / np.abs(rise)
        rounding += np.abs(slopes) * np.minimum(ROUNDING * np.abs(above[:, :1] / rise), NOISY_TOLERANCE)
        size = np.maximum(np.abs(slopes) + spreads / spreads[0], np.finfo(float).tiny)
        return cls(slopes, rounding, size, np.abs(rise[:, 0]) <= longest * spreads[0])

    def gaps(self, narrow: _Secant) -> Array:
        """How far these slopes are from narrower ones, beyond rounding, as a share of their size."""
        gaps = np.maximum(np.abs(self.slopes - narrow.slopes) - narrow.rounding, 0) / narrow.size
        gaps[~self.is_short, 0] = np.inf
        return np.where(np.isnan(gaps), np.inf, gaps)


@dataclass(frozen=True)
class Narrowing:
    """The largest share of each row's first step whose slopes a narrower one confirms.

    `failed` holds the rows that have none, and `culprits` the column at fault in each.
    """

    shares: Array
    failed: Array
    culprits: Array

    @classmethod
    def of(cls, heights: Heights, own: Array, spreads: Array, longest: float = np.inf) -> Narrowing:
        """`own` holds the columns at each row's own value."""
        pending = np.arange(len(own))
        ends = heights(pending, 1.0)
        wide = _Secant.between(ends, spreads, longest)
        # Beside a kink, a column that a narrow step finds flat is so on one whole side. A rounded one is not.
        slopes_here = (ends != own).all(axis=0) & (np.abs(wide.slopes) > NOISY_TOLERANCE * wide.size)
        shares, best, culprits = np.ones(len(own)), np.full(len(own), np.inf), np.zeros(len(own), dtype=int)
        for share in 1 / SHRINK ** np.arange(ROUNDS, dtype=float):
            narrow = _Secant.between(heights(pending, share / SHRINK), spreads, longest)
            gaps = np.where(slopes_here[pending] & (narrow.slopes == 0), 1.0, wide.gaps(narrow))
            gap = gaps.max(axis=1)
            better = gap < best[pending]
            rows = pending[better]
            shares[rows], best[rows], culprits[rows] = share, gap[better], gaps[better].argmax(axis=1)
            goes_on = (gap > TOLERANCE) & (better | (best[pending] > NOISY_TOLERANCE))
            pending, wide = pending[goes_on], take(narrow, goes_on)
            if not len(pending):
                break
        failed = np.flatnonzero(best > NOISY_TOLERANCE)
        return cls(shares, failed, culprits[failed])
