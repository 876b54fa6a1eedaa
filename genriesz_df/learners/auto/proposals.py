"""Which factor, times which known term, would best explain a residual. All cuts of all columns are tried at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.matrices import Array
from .bins import MIN_LEAF, Bins
from .ridge import Cases
from .terms import Factor, Shape, Term, evaluate, times

TOTAL_BINS = 4000  # for all the columns with many values
PROPOSALS = 24
PARENTS_FOR_A_COLUMN = 3  # or one strong column would take every proposal
# These are in units of a squared t statistic.
LEAST_GAIN = 6.0
CUT_HANDICAP = 4.0
FACTOR_HANDICAP = 2.0


class _Projection(NamedTuple):
    """A step or kink at each cut, regressed on its column's line, under the weight of a parent's square."""

    mean: Array
    slope: Array
    precision: Array  # one over the sum of squares that is left, or zero where the cut is not allowed


class Proposer:
    def __init__(self, cases: Cases, by_column: Array) -> None:
        self._cases = cases
        self._by_column = by_column
        many_valued = int(np.count_nonzero((np.diff(np.sort(by_column[:, :200])) > 1e-9).sum(axis=1) > 32))
        most = min(len(cases) // 8, TOTAL_BINS // max(many_valued, 1))
        self.bins = Bins(by_column, int(np.clip(most, 16, 128)))
        self._cuts = np.where(np.isfinite(self.bins.cuts), self.bins.cuts, 0.0)
        self._known: dict[Term, tuple[Array, Array]] = {}

    def propose(self, parents: Sequence[Term], residual: Array) -> list[Term]:
        values = evaluate(parents, self._by_column)
        noise = self._cases.share @ residual**2 / self._cases.effective_size
        line, step, kink = (np.round(gain / noise, 6) for gain in self._gains(parents, values, residual))
        best_cut = np.maximum.reduceat(np.maximum(step, kink), self.bins.first, axis=1)
        gain = line + np.maximum(best_cut - CUT_HANDICAP, 0)
        gain -= FACTOR_HANDICAP * np.array([len(parent) for parent in parents])[:, None]
        gain[gain < np.sort(gain, axis=0)[-min(PARENTS_FOR_A_COLUMN, len(parents))]] = 0.0
        best = np.argsort(-gain.ravel(), kind="stable")[:PROPOSALS]
        terms: list[Term] = []
        for place, column in zip(*np.unravel_index(best[gain.flat[best] >= LEAST_GAIN], gain.shape)):
            factors = self._factors(int(column), step[place], kink[place])
            terms += [parents[place], (factors[0],), *(times(parents[place], factor) for factor in factors)]
        return terms

    def _factors(self, column: int, step: Array, kink: Array) -> list[Factor]:
        own = slice(self.bins.first[column], self.bins.last[column] + 1)
        cuts = self._cuts[own]
        if self.bins.is_binary[column]:
            return [Factor(column, shape, cuts[0]) for shape in (Shape.ABOVE, Shape.BELOW)]
        factors = [Factor(column, Shape.LINE)]
        needed = max(CUT_HANDICAP, step[own].max() / 2, kink[own].max() / 2)
        for gain, shapes in (step[own], (Shape.ABOVE, Shape.BELOW)), (kink[own], (Shape.RISING, Shape.FALLING)):
            if gain.max() > needed:
                factors += [Factor(column, shape, cuts[gain.argmax()]) for shape in shapes]
        return factors

    def _gains(self, parents: Sequence[Term], values: Array, residual: Array) -> tuple[Array, Array, Array]:
        """For each parent, what its product with each line explains, and what each step and kink adds to that."""
        bins = self.bins
        unknown = [place for place, parent in enumerate(parents) if parent not in self._known]
        if unknown:
            self._known |= zip([parents[place] for place in unknown], zip(*self._projections(values[unknown])))
        lines, cuts = (np.stack(part, axis=1) for part in zip(*(self._known[parent] for parent in parents)))
        centre, line_precision = lines
        sums = bins.sums(values * (self._cases.share * residual))
        above, total = bins.above(sums)
        first_above, first_total = bins.above(sums * bins.means)
        along = first_total - total * centre
        along_by_cut = along[:, bins.owner]

        def added(product: Array, shape: _Projection) -> Array:
            return (product - total[:, :1] * shape.mean - along_by_cut * shape.slope) ** 2 * shape.precision

        step = added(above, _Projection(*cuts[:3]))
        kink = added(first_above - self._cuts * above, _Projection(*cuts[3:]))
        return along**2 * line_precision, step, kink

    def _projections(self, values: Array) -> tuple[Array, Array]:
        """What the gains need that no residual changes: for each parent, two rows by column and six by cut."""
        bins = self.bins
        sums = bins.sums(values**2 * self._cases.share)
        (above, total), (first, first_total), (second, second_total) = (
            bins.above(sums * bins.means**power) for power in range(3)
        )
        mass = np.maximum(total[:, :1], 1e-300)
        centre = first_total / mass
        line_precision = _inverse(second_total - first_total * centre, mass)
        is_allowed = np.minimum(above, mass - above) * self._cases.effective_size > MIN_LEAF * mass

        def projected(level: Array, product: Array, square: Array) -> _Projection:
            along = product - level * centre[:, bins.owner]
            slope = along * line_precision[:, bins.owner]
            left = square - level**2 / mass - along * slope
            return _Projection(level / mass, slope, is_allowed * _inverse(left, mass))

        kink_level = first - self._cuts * above
        kink_product = second - self._cuts * first
        step = projected(above, first, above)
        kink = projected(kink_level, kink_product, kink_product - self._cuts * kink_level)
        return np.stack([centre, line_precision], axis=1), np.stack([*step, *kink], axis=1)


def _inverse(squares: Array, mass: Array) -> Array:
    return 1 / np.where(squares > 1e-6 * mass, squares, np.inf)
