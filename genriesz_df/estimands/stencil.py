"""For each row, two values of a column so near its own that every term is straight between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..blocks import Span, take
from ..design.encoding import Factor
from ..design.reader import Column, Table, take_table
from ..errors import FormulaError, counted
from ..matrices import Array

FIRST_STEP = 1e-4  # in the treatment's standard deviations: truncation and rounding errors both stay near 1e-9
SHRINK = 4
ROUNDS = 20
TOLERANCE = 1e-7  # of a slope
NOISY_TOLERANCE = 1e-4  # will do where a narrower step only adds rounding error
ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class _Secant:
    """Slopes in the treatment, with a column for each of the factors' columns, and NaN where there is none.

    `rounding` bounds their rounding errors. `is_short` marks the rows whose step suits any basis built on the terms.
    """

    ends: Array
    slopes: Array
    rounding: Array
    is_short: Array


@dataclass(frozen=True)
class Stencil:
    """One step cannot serve all rows: arcsinh of dollars bends within a dollar of zero, whatever their spread.

    `factors` are those that read the column, the treatment first. `sizes` holds their columns' standard deviations.
    `span` is the column's observed range, and with `inward` no step leaves it.
    """

    column: Column
    factors: tuple[Factor, ...]
    sizes: Array
    spread: float
    span: Span
    inward: bool = False

    @classmethod
    def of(cls, column: Column, factors: Sequence[Factor], table: Table) -> Stencil:
        for factor in factors:
            if factor.levels is not None:
                raise _in_steps(factor, column)
        sizes = np.hstack([np.atleast_1d(factor.evaluate(table).std(axis=0)) for factor in factors])
        return cls(column, tuple(factors), sizes, table[column].std(), Span.of(table[column]))

    def ends(self, table: Table, is_whole: bool) -> Array:
        """The lower and the upper values. Only the whole sample can show that a term is flat between its jumps."""
        table = {column: table[column] for factor in self.factors for column in factor.expression.variables.values()}
        first, ends, slopes, failed = self._narrowed(table)
        if len(failed):  # a term may end where the data do, as a square root does at zero
            inward, rest = replace(self, inward=True), take_table(table, failed)
            _, ends[failed], slopes[failed], failed = inward._narrowed(rest)
            if len(failed):
                raise inward._no_slope(take_table(rest, failed))
        for factor, place in self._places():
            moved, moves = (np.nan_to_num(one[:, place]).any(axis=1) for one in (first.slopes, slopes))
            is_flat = is_whole and self.sizes[place].any() and not moves.any()
            if is_flat or self._is_grainy(factor, table, first.ends, np.flatnonzero(moved & ~moves)):
                raise _in_steps(factor, self.column)
        return ends.T

    def _narrowed(self, table: Table) -> tuple[_Secant, Array, Array, Array]:
        """The first secants; the ends and slopes of the widest that a narrower one confirms; and the rows with none."""
        first = wide = self._secant(table, step := self._first_step(table))
        ends, slopes = wide.ends.copy(), wide.slopes.copy()
        pending, best = np.arange(len(step)), np.full(len(step), np.inf)
        for _ in range(ROUNDS):
            narrow = self._secant(take_table(table, pending), step := step / SHRINK)
            gaps = self._disagreement(wide, narrow)
            gap = gaps.max(axis=1)
            better = gap < best[pending]
            rows = pending[better]
            ends[rows], slopes[rows], best[rows] = wide.ends[better], wide.slopes[better], gap[better]
            goes_on = (gap > TOLERANCE) & (better | (best[pending] > NOISY_TOLERANCE))
            pending, step, wide = pending[goes_on], step[goes_on], take(narrow, goes_on)
            if not len(pending):
                break
        return first, ends, slopes, np.flatnonzero(best > NOISY_TOLERANCE)

    def _first_step(self, table: Table) -> Array:
        values, scale = table[self.column], np.full(len(table[self.column]), self.spread)
        # Where a term ends at zero, as a logarithm does, it bends on the scale of the value itself.
        near_zero = np.isnan(self._heights(table, self._around(table, FIRST_STEP * scale))).any(axis=(0, 2))
        scale = np.where(near_zero & (values != 0), np.minimum(np.abs(values), scale), scale)
        ends = self._around(table, 1e-6 * scale)
        below, above = (self.factors[0].where_defined(table | {self.column: end}) for end in ends)
        rise = np.abs(above - below)
        step = np.divide((ends[1] - ends[0]) * self.sizes[0], rise, out=scale.copy(), where=rise > 0)
        return FIRST_STEP * np.minimum(step, np.where(near_zero, scale, 1e3 * np.maximum(scale, np.abs(values))))

    def _around(self, table: Table, step: Array) -> Array:
        ends = np.array([table[self.column] - step, table[self.column] + step])
        return ends.clip(self.span.low, self.span.high) if self.inward else ends

    def _heights(self, table: Table, ends: Array) -> Array:
        tables = (table | {self.column: end} for end in ends)
        return np.array([np.column_stack([factor.where_defined(own) for factor in self.factors]) for own in tables])

    def _secant(self, table: Table, step: Array) -> _Secant:
        below, above = self._heights(table, ends := self._around(table, step))
        change = above - below
        rise = np.where(change[:, :1] == 0, np.nan, change[:, :1])
        slopes = change / rise
        # The columns are centred and scaled later, so their spread limits their precision too.
        rounding = ROUNDING * (np.abs(above) + self.sizes) / np.abs(rise)
        rounding += np.abs(slopes) * np.minimum(ROUNDING * np.abs(above[:, :1] / rise), NOISY_TOLERANCE)
        # A basis bends on the scale of the treatment's spread, and a step to one side errs in proportion to its length.
        is_short = np.abs(rise[:, 0]) <= (TOLERANCE if self.inward else 10 * FIRST_STEP) * self.sizes[0]
        return _Secant(ends.T, slopes, rounding, is_short)

    def _disagreement(self, wide: _Secant, narrow: _Secant) -> Array:
        """How far the wide slopes are from the narrow ones, beyond rounding, as a share of their size."""
        size = np.maximum(np.abs(narrow.slopes) + self.sizes / self.sizes[0], np.finfo(float).tiny)
        gaps = np.maximum(np.abs(wide.slopes - narrow.slopes) - narrow.rounding, 0) / size
        gaps[~wide.is_short, 0] = np.inf
        return np.where(np.isnan(gaps), np.inf, gaps)

    def _is_grainy(self, factor: Factor, table: Table, ends: Array, flattened: Array) -> bool:
        """Beside a kink, a term that a narrow step finds flat is so on one whole side. A rounded one is not."""
        if not len(flattened):
            return False
        table = take_table(table, flattened)
        own = factor.where_defined(table).reshape(len(flattened), -1)
        sides = (factor.where_defined(table | {self.column: end}).reshape(own.shape) for end in ends[flattened].T)
        return bool(np.logical_and(*((side != own).any(axis=1) for side in sides)).any())

    def _places(self) -> list[tuple[Factor, slice]]:
        stops = np.cumsum([factor.width for factor in self.factors]).tolist()
        return [(factor, slice(stop - factor.width, stop)) for factor, stop in zip(self.factors, stops)]

    def _no_slope(self, table: Table) -> FormulaError:
        values, step = table[self.column], self._first_step(table) / SHRINK**6
        gaps = self._disagreement(self._secant(table, step), self._secant(table, step / SHRINK))[0]
        gaps[0] = -1 if len(gaps) > 1 and np.isfinite(gaps[1:]).all() else gaps[0]
        factor = next(factor for factor, place in self._places() if gaps[place].max() == gaps.max())
        where = f"on {counted(len(values), 'row')}, such as where {self.column.name} is {values[0]:g}"
        if factor is self.factors[0]:
            return FormulaError(
                f"The treatment {factor.expression.label} does not move smoothly with {self.column.name} {where}, so "
                "it has no derivative there. Make the treatment a column of its own."
            )
        return FormulaError(
            f"The term {factor.expression.label} moves in steps, or is infinitely steep, {where}, so there is no "
            "derivative. Use a smooth term such as bs(), or grr.policy_effect for a finite change."
        )


def _in_steps(factor: Factor, column: Column) -> FormulaError:
    return FormulaError(
        f"The term {factor.expression.label} moves in steps with {column.name}, so a derivative would miss its effect. "
        "Use a smooth term such as bs(), or grr.policy_effect for a finite change."
    )
