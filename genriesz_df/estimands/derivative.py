"""The average derivative in a continuous treatment, as a central difference through the frozen design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..design.columns import is_numeric
from ..design.copies import warn_of_held_functions
from ..design.reader import Column, Table, take_table
from ..design.rows import Design, Move
from ..design.sample import Sample
from ..errors import DataError, FormulaError, GRRError, Log, listed
from ..matrices import Array
from .base import Estimand, Target

NARROW_STEP = 1e-4  # in the treatment's standard deviations: truncation and rounding errors both stay near 1e-9
WIDE_STEP = 0.1
MASS_POINT = 0.05  # of the rows
THIN_NEIGHBOUR = 20  # times fewer rows than at the mass point


@dataclass(frozen=True)
class Derivative(Estimand):
    """With `wide`, the slope is over a step that a tree's flat pieces cannot hide in."""

    wide: bool = False
    target: Target = Target(signed=False, differentiates=True)  # noqa: RUF009

    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        _check_continuous(sample)
        column = _moved_column(design, sample)
        design.check_row_wise(sample.table, frozenset([column.name]), "at a changed treatment")
        assert design.treatment is not None
        treatment = design.treatment.factors[0].evaluate
        raw = sample.table[column]
        spread, raw_spread, low = np.std(treatment(sample.table)), raw.std(), raw.min()

        # Where a term ends at zero, as a logarithm does, it bends on the scale of the value itself.
        ends_at_zero = low > 0 and not _defined_around_zero(design, sample.table, column, raw_spread)
        support = np.unique(raw) if self.wide else raw[:0]

        def shifted(table: Table, wide: bool) -> tuple[Table, Table]:
            values = table[column]
            probe = 1e-6 * (np.minimum(values, raw_spread) if ends_at_zero else raw_spread)
            rise = np.abs(treatment(table | {column: values + probe}) - treatment(table | {column: values - probe}))
            step = spread * np.divide(2 * probe, rise, out=np.full(len(values), raw_spread / spread), where=rise > 0)
            step = np.minimum(step, 1e3 * np.maximum(raw_spread, np.abs(values)))
            if wide:
                # A learner knows only the values that occur: between two whole numbers, a tree is flat.
                below = np.searchsorted(support, values - WIDE_STEP * step, side="right") - 1
                above = np.searchsorted(support, values + WIDE_STEP * step)
                ends = support[np.maximum(below, 0)], support[np.minimum(above, len(support) - 1)]
            else:
                step = NARROW_STEP * (np.minimum(values, step) if ends_at_zero else step)
                ends = values - step, values + step
            return table | {column: ends[0]}, table | {column: ends[1]}

        def moves(part: Sample) -> list[Move]:
            below, above = shifted(part.table, self.wide)
            rise = treatment(above) - treatment(below)
            if not rise.all():
                raise DataError(
                    f"The treatment {design.model.treatment.label} does not move with {column.name} on some rows, so "
                    "it has no derivative there. Make the treatment a column of its own."
                )
            return [Move(above, 1 / rise, 0), Move(below, -1 / rise, 0)]

        _check_smooth(design, column, shifted(sample.table, wide=False))
        warn_of_held_functions(sample, {column.name}, log)
        if self.wide:
            _check_mass_points(raw, shifted(sample.table, wide=True), column, WIDE_STEP * raw_spread)
            log.note(
                "With a learner, the slope is a difference between the nearest observed values of the treatment that "
                f"lie at least {WIDE_STEP} standard deviations to either side."
            )
        return moves


def _check_continuous(sample: Sample) -> None:
    label, values = sample.model.treatment.label, sample.treatment
    if not is_numeric(values) or values.ndim != 1:
        raise DataError(
            f"grr.ame needs one column of numbers as the treatment, and {label} is not. For arms, use grr.ate."
        )
    if ((values == values.min()) | (values == values.max())).all():
        distinct = np.unique(values)
        advice = "For a binary treatment, use grr.ate." if len(distinct) == 2 else "Check the selection of rows."
        raise DataError(f"The treatment {label} takes only {listed(distinct)}, so it has no derivative. {advice}")


def _moved_column(design: Design, sample: Sample) -> Column:
    """The column that moves the treatment; of several, one that no other covariate reads."""
    model = design.model
    held = {name for term in model.all_terms if not model.mentions_treatment(term) for name in term.names}
    for column in model.treatment.variables.values():
        if column.name not in held and is_numeric(sample.table[column]):
            return column
    raise FormulaError(
        f"The treatment {model.treatment.label} cannot move while the terms hold all its columns fixed. "
        "Make it a column of its own, or take one of those out."
    )


def _defined_around_zero(design: Design, table: Table, column: Column, spread: float) -> bool:
    near_zero = take_table(table, np.zeros(2, dtype=np.intp)) | {column: np.array([0, -NARROW_STEP * spread])}
    try:
        for encoding in design.encodings:
            for factor in encoding.factors:
                if column.name in factor.expression.names:
                    factor.evaluate(near_zero)
    except GRRError:
        return False
    return True


def _check_mass_points(raw: Array, ends: tuple[Table, Table], column: Column, reach: float) -> None:
    """The slope of all the rows at one value would rest on a learner's fit to the few rows beside it."""
    values, first, counts = np.unique(raw, return_index=True, return_counts=True)
    for value, row, count in zip(*(part[counts > MASS_POINT * len(raw)] for part in (values, first, counts))):
        for neighbour in {end[column][row] for end in ends} - {value}:
            beside = np.count_nonzero((np.abs(raw - neighbour) <= reach) & (raw != value))
            if THIN_NEIGHBOUR * beside < count:
                raise DataError(
                    f"{column.name} is {value:g} on {count:,} rows and near {neighbour:g} on only {beside:,}, so a "
                    "learner cannot tell the slope there. Use a formula's smooth terms, keep the other rows, or ask "
                    "grr.policy_effect for a finite change."
                )


def _check_smooth(design: Design, column: Column, ends: tuple[Table, Table]) -> None:
    for encoding in design.encodings:
        for factor in encoding.factors:
            if column.name not in factor.expression.names:
                continue
            below, above = (None, None) if factor.levels is not None else map(factor.evaluate, ends)
            if below is None or above is None or _has_steps(below, above):
                raise FormulaError(
                    f"The term {factor.expression.label} moves in steps with {column.name}, so a derivative would miss "
                    "its effect. Use a smooth term such as bs(), or grr.policy_effect for a finite change."
                )


def _has_steps(below: Array, above: Array) -> bool:
    change, size = np.abs(above - below), np.ptp(below, axis=0)
    jumps = change.max(axis=0) > 0.2 * size
    return bool(np.any((size > 0) & (jumps | (change.max(axis=0) == 0))))
