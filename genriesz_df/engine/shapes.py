"""Curves and interactions of the formula's columns that some residuals still show."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..core.matrices import Array
from ..learners.auto.bins import CUT_PLACE

CURVE_BINS = (6, 24)
PAIR_BINS = 4
PAIRED_COLUMNS = 12
LEAST_EVIDENCE = 2.0  # a normal deviate
ROWS_PER_FEATURE = 5
MAX_FEATURES = 300


@dataclass(frozen=True)
class Shape:
    """A piecewise linear function of one column or two, with these knots. Without knots, a line in each column."""

    columns: tuple[int, ...]
    knots: tuple[Array, ...] = ()

    @property
    def width(self) -> int:
        return int(np.prod([len(own) for own in self.knots])) if self.knots else len(self.columns)

    def features(self, values: Array) -> Array:
        if not self.knots:
            return values[:, self.columns]
        product = np.ones((len(values), 1))
        for column, knots in zip(self.columns, self.knots):
            hats = np.column_stack([np.interp(values[:, column], knots, peak) for peak in np.eye(len(knots))])
            product = (product[:, :, None] * hats[:, None, :]).reshape(len(values), -1)
        return product


def shapes_in(residual: Array, values: Array, side: Array, weight: Array) -> list[Shape]:
    """Those that explain more of the residuals than chance would, the clearest first, as far as the rows allow."""
    search = _Search(residual, values, side, weight)
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0).tolist()
    curves = {column: search.best_curve(column) for column in varying}
    two_valued = [column for column in varying if curves[column][1].width == 2]
    room = min(MAX_FEATURES, len(values) // ROWS_PER_FEATURE)
    by_evidence = sorted(varying, key=lambda column: -curves[column][0])
    paired = sorted(by_evidence, key=set(two_valued).__contains__)[:PAIRED_COLUMNS]
    found = [*curves.values(), *(search.scored(pair, PAIR_BINS) for pair in combinations(sorted(paired), 2))]
    if len(varying) > 1:
        found.append(search.scored_lines(tuple(by_evidence[: room // 2])))
    chosen = []
    for evidence, shape in sorted(found, key=lambda scored: -scored[0]):
        if evidence > LEAST_EVIDENCE and 0 < shape.width <= room:
            chosen.append(shape)
            room -= shape.width
    return chosen


class _Search:
    def __init__(self, residual: Array, values: Array, side: Array, weight: Array) -> None:
        self.values = values
        self.side = side.astype(np.intp)
        self.weight = weight
        self.weighted = weight * residual
        self._binned: dict[tuple[int, int], tuple[Array, Array]] = {}

    def best_curve(self, column: int) -> tuple[float, Shape]:
        return max((self.scored((column,), bins) for bins in CURVE_BINS), key=lambda scored: scored[0])

    def scored(self, columns: tuple[int, ...], bins: int) -> tuple[float, Shape]:
        """The evidence that the residuals have a mean in the cells of a grid, in all arms together or in each."""
        cell = np.zeros(len(self.side), dtype=np.intp)
        for column in columns:
            cell = cell * (bins + 1) + self._bins(column, bins)[1]
        evidence = max(self._of_cells(cell), self._of_cells(cell * (self.side.max() + 1) + self.side))
        return evidence, Shape(columns, tuple(self._bins(column, bins)[0] for column in columns))

    def scored_lines(self, columns: tuple[int, ...]) -> tuple[float, Shape]:
        """Many weak slopes, as a penalty leaves them, of which none would stand out alone."""
        chosen = self.values[:, columns]
        terms = (chosen - np.average(chosen, axis=0, weights=self.weight)) * self.weighted[:, None]
        return _deviate(terms.sum(axis=0), (terms**2).sum(axis=0)), Shape(columns)

    def _of_cells(self, cell: Array) -> float:
        return _deviate(np.bincount(cell, self.weighted), np.bincount(cell, self.weighted**2))

    def _bins(self, column: int, bins: int) -> tuple[Array, Array]:
        """Knots at quantiles, and each row's nearest one."""
        if (column, bins) not in self._binned:
            ordered = np.sort(self.values[:, column])
            knots = np.unique(ordered[np.arange(bins + 1) * (len(ordered) - 1) // bins])
            cuts = knots[:-1] + CUT_PLACE * np.diff(knots)
            self._binned[column, bins] = knots, np.searchsorted(cuts, self.values[:, column])
        return self._binned[column, bins]


def _deviate(sums: Array, variances: Array) -> float:
    """A sum of squared t statistics as a normal deviate, by Wilson and Hilferty's cube root."""
    filled = variances > 0
    count = int(filled.sum())
    if not count:
        return 0.0
    mean_square = float(np.mean(sums[filled] ** 2 / variances[filled]))
    return round((mean_square ** (1 / 3) - 1 + 2 / (9 * count)) / (2 / (9 * count)) ** 0.5, 6)
