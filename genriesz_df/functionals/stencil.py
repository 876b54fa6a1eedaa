"""For each row, two values of a column so near its own that every term is straight between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Span
from ..core.errors import FormulaError, counted
from ..core.matrices import Array
from ..formula.encoding import Factor
from ..frames.reader import Column, Table, take_table
from .secants import TOLERANCE, Narrowing

FIRST_STEP = 1e-4  # in the treatment's standard deviations: truncation and rounding errors both stay near 1e-9
NOISY = 1e-9  # rounding error, in what sets the terms apart, above which that step is too short
BENT = 0.05  # of a slope


@dataclass(frozen=True)
class Stencil:
    """One step cannot serve all rows: arcsinh of dollars bends within a dollar of zero, whatever their spread.

    `factors` are those that read the column, the treatment first. `sizes` holds their columns' standard deviations.
    `span` is the column's observed range, and with `inward` no step leaves it. `step` is the first to try.
    """

    column: Column
    factors: tuple[Factor, ...]
    sizes: Array
    spread: float
    span: Span
    step: float
    inward: bool = False

    @classmethod
    def of(cls, column: Column, factors: Sequence[Factor], table: Table) -> Stencil:
        for factor in factors:
            if factor.levels is not None:
                raise _in_steps(factor, column)
        values = [factor.evaluate(table) for factor in factors]
        sizes = np.hstack([np.atleast_1d(part.std(axis=0)) for part in values])
        step = _balanced_step(values, sizes)
        return cls(column, tuple(factors), sizes, table[column].std(), Span.of(table[column]), step)

    def ends(self, table: Table, is_whole: bool) -> Array:
        """The lower and the upper values. Only the whole sample can show that a term is flat between its jumps."""
        table = {column: table[column] for factor in self.factors for column in factor.expression.variables.values()}
        ends, found = self._narrowed(table)
        if len(found.failed):  # a term may end where the data do, as a square root does at zero
            rest = take_table(table, found.failed)
            ends[:, found.failed], again = replace(self, inward=True)._narrowed(rest)
            if len(again.failed):
                raise self._no_slope(rest[self.column][again.failed], again.culprits[0])
        if is_whole:
            moves = np.not_equal(*self._heights(table, ends)).any(axis=0)
            for factor, place in self._places():
                if self.sizes[place].any() and not moves[place].any():
                    raise _in_steps(factor, self.column)
        return ends

    def bent_terms(self, table: Table, ends: Array, wider: Array, weight: Array) -> list[str]:
        """The factors whose average slope between the `wider` ends is not their own."""
        own, wide = (np.diff(self._heights(table, pair), axis=0)[0] for pair in (ends, wider))
        with np.errstate(all="ignore"):
            own, wide = own / own[:, :1], wide / wide[:, :1]
            is_bent = np.abs(weight @ (wide - own)) > BENT * (weight @ np.abs(own))
        return [factor.expression.label for factor, place in self._places() if is_bent[place].any()]

    def _narrowed(self, table: Table) -> tuple[Array, Narrowing]:
        step = self._first_step(table)

        def heights(rows: Array, share: float) -> Array:
            part = take_table(table, rows)
            return self._heights(part, self._around(part, share * step[rows]))

        # A basis bends on the scale of the treatment's spread, and a step to one side errs in proportion to its length.
        longest = TOLERANCE if self.inward else 10 * self.step
        found = Narrowing.of(heights, self._heights(table, table[self.column][None])[0], self.sizes, longest)
        return self._around(table, found.shares * step), found

    def _first_step(self, table: Table) -> Array:
        values, scale = table[self.column], np.full(len(table[self.column]), self.spread)
        # Where a term ends at zero, as a logarithm does, it bends on the scale of the value itself.
        near_zero = np.isnan(self._heights(table, self._around(table, self.step * scale))).any(axis=(0, 2))
        scale = np.where(near_zero & (values != 0), np.minimum(np.abs(values), scale), scale)
        ends = self._around(table, 1e-6 * scale)
        below, above = (self.factors[0].where_defined(table | {self.column: end}) for end in ends)
        rise = np.abs(above - below)
        step = np.divide((ends[1] - ends[0]) * self.sizes[0], rise, out=scale.copy(), where=rise > 0)
        return self.step * np.minimum(step, np.where(near_zero, scale, 1e3 * np.maximum(scale, np.abs(values))))

    def _around(self, table: Table, step: Array) -> Array:
        ends = np.array([table[self.column] - step, table[self.column] + step])
        return ends.clip(self.span.low, self.span.high) if self.inward else ends

    def _heights(self, table: Table, ends: Array) -> Array:
        tables = (table | {self.column: end} for end in ends)
        return np.array([np.column_stack([factor.where_defined(own) for factor in self.factors]) for own in tables])

    def _places(self) -> list[tuple[Factor, slice]]:
        stops = np.cumsum([factor.width for factor in self.factors]).tolist()
        return [(factor, slice(stop - factor.width, stop)) for factor, stop in zip(self.factors, stops)]

    def _no_slope(self, values: Array, culprit: int) -> FormulaError:
        factor = next(factor for factor, place in self._places() if culprit < place.stop)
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


def _balanced_step(values: list[Array], sizes: Array) -> float:
    """Powers of a column far from zero differ in their last digits, which a short step would turn into a slope.

    That error falls as the step grows, while a secant's grows with its square.
    """
    if len(sizes) == 1:
        return FIRST_STEP
    every = 1 + len(values[0]) // 2000
    columns = np.column_stack([part[::every] for part in values])
    means = columns.mean(axis=0)
    if not np.isfinite(columns).all() or np.all(np.abs(means) <= 10 * sizes):
        return FIRST_STEP
    rounding = np.finfo(float).eps / 2 * (np.abs(means) + sizes)
    in_roundings = (columns - means)[:, sizes > 0] / rounding[sizes > 0]
    in_roundings -= in_roundings.mean(axis=0)
    spreads = np.linalg.svd(in_roundings, compute_uv=False) / np.sqrt(len(columns))
    noise = 1 / spreads[spreads > 100].min(initial=np.inf)  # the other directions are exactly collinear
    return FIRST_STEP if noise < NOISY else float(noise ** (1 / 3) / 2)


def _in_steps(factor: Factor, column: Column) -> FormulaError:
    return FormulaError(
        f"The term {factor.expression.label} moves in steps with {column.name}, so a derivative would miss its effect. "
        "Use a smooth term such as bs(), or grr.policy_effect for a finite change."
    )
