"""Columns cut into bins, so that one sparse product sums anything over every bin of every column."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...core.matrices import Array

CUT_PLACE = 0.500137  # between two values, and off the midpoint where a third may lie
MIN_LEAF = 4.5  # in rows of average weight, and between whole numbers so that rounding decides nothing


def quantile_cuts(values: Array, most: int) -> Array:
    """The cuts of a standardised column into `most` bins or fewer, which keep tied values together."""
    ordered = np.sort(values)
    rises = np.flatnonzero(np.diff(ordered) > 1e-9)
    if len(rises) >= most:
        wanted = np.searchsorted(rises, np.arange(1, most) * len(values) // most)
        rises = rises[np.unique(np.minimum(wanted, len(rises) - 1))]
    return ordered[rises] + CUT_PLACE * (ordered[rises + 1] - ordered[rises])


class Bins:
    """All columns' bins lie end to end. Each ends at its entry of `cuts`, which is infinite for a column's last."""

    def __init__(self, by_column: Array, most: int) -> None:
        cuts = [quantile_cuts(values, most) for values in by_column]
        self.cuts = np.concatenate([np.append(one, np.inf) for one in cuts])
        self.owner = np.repeat(np.arange(len(cuts)), [len(one) + 1 for one in cuts])
        self.first = np.searchsorted(self.owner, np.arange(len(cuts)))
        self.last = np.append(self.first[1:], len(self.cuts)) - 1
        self.is_binary = self.last - self.first < 2
        self.is_coarse = self.last - self.first > most // 2  # so that a bin may hold several values
        self.of_row = np.array([np.searchsorted(one, values) for one, values in zip(cuts, by_column)])
        self.of_row += self.first[:, None]
        counts = np.bincount(self.of_row.ravel(), minlength=len(self.cuts))
        self.means = np.bincount(self.of_row.ravel(), by_column.ravel(), len(self.cuts)) / counts
        # A column's fullest bin is the total less its others, which spares most of a dummy's rows.
        self._fullest = np.lexsort((-counts, self.owner))[self.first]
        is_listed = self._fullest != self.of_row.T
        starts = np.append(0, np.cumsum(is_listed.sum(axis=1)))
        listed = self.of_row.T[is_listed]
        self._members = sparse.csc_array((np.ones(len(listed)), listed, starts), (len(self.cuts), len(is_listed)))

    def sums(self, values: Array) -> Array:
        """For each row of `values`, which has an entry for each case, its sum in each bin."""
        sums = np.ascontiguousarray((self._members @ values.T).T)
        sums[:, self._fullest] = values.sum(axis=1)[:, None] - np.add.reduceat(sums, self.first, axis=1)
        return sums

    def above(self, sums: Array) -> tuple[Array, Array]:
        """For each bin, the sum over its column's later bins; and each column's total."""
        running = sums.cumsum(axis=-1)
        ends = running[..., self.last]
        totals = ends.copy()
        totals[..., 1:] -= ends[..., :-1]
        return ends[..., self.owner] - running, totals
