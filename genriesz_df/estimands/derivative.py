"""The average derivative in a continuous treatment, as a central difference through the frozen design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..design.columns import is_numeric
from ..design.reader import Column, Table
from ..design.rows import Design, Move
from ..design.sample import Sample
from ..errors import DataError, FormulaError, Log, listed
from ..matrices import Array
from .base import Estimand, Target

NARROW_STEP = 1e-4  # in the treatment's standard deviations: truncation and rounding errors both stay near 1e-9
WIDE_STEP = 0.1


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
        spread, raw_spread, low, high = np.std(sample.treatment), raw.std(), raw.min(), raw.max()

        def shifted(table: Table, wide: bool) -> tuple[Table, Table]:
            values = table[column]
            probe = 1e-6 * (np.minimum(values, raw_spread) if low > 0 else raw_spread)
            rise = np.abs(treatment(table | {column: values + probe}) - treatment(table | {column: values - probe}))
            step = spread * np.divide(2 * probe, rise, out=np.full(len(values), raw_spread / spread), where=rise > 0)
            step = np.minimum(step, 1e3 * np.maximum(raw_spread, np.abs(values)))
            if wide:
                ends = np.maximum(values - WIDE_STEP * step, low), np.minimum(values + WIDE_STEP * step, high)
            else:
                # Near zero a logarithm bends on the scale of the value itself.
                step = NARROW_STEP * (np.clip(10 * values, 1e-3 * step, step) if low > 0 else step)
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
        if self.wide:
            log.note(
                f"With a learner, the slope is a difference over ±{WIDE_STEP} standard deviations of the treatment."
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
