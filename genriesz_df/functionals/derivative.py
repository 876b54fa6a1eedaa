"""The average derivative in a continuous treatment, as a central difference through the frozen design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import messages
from ..core.errors import DataError, FormulaError, listed
from ..core.matrices import Array
from ..core.notices import Log
from ..frames.columns import is_numeric
from ..frames.reader import Column, Table
from ..samples.copies import check_held_functions
from ..samples.rows import Design, Move
from ..samples.sample import Sample
from .base import Functional, Target
from .stencil import Stencil

WIDE_STEP = 0.1  # in the treatment's standard deviations
MASS_POINT = 0.05  # of the rows
THIN_NEIGHBOUR = 20  # times fewer rows than at the mass point
CROWDED = 0.25  # of the rows, within the typical row's step; a normal treatment has 0.06


@dataclass(frozen=True)
class Derivative(Functional):
    """With `wide`, the slope is over a step that a tree's flat pieces cannot hide in."""

    wide: bool = False
    target: Target = Target(signed=False, differentiates=True)  # noqa: RUF009

    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        _check_continuous(sample)
        column = _moved_column(design, sample)
        design.check_row_wise(sample.table, frozenset([column.name]), "at a changed treatment")
        assert design.treatment is not None
        factors = [factor for encoding in reversed(design.encodings) for factor in encoding.factors]
        moved = {factor.expression.label: factor for factor in factors if column.name in factor.expression.names}
        treatment = moved[design.model.treatment.label] = design.treatment.factors[0]
        stencil = Stencil.of(column, list(moved.values()), sample.table)

        def rise(table: Table, ends: Array) -> Array:
            return treatment.evaluate(table | {column: ends[1]}) - treatment.evaluate(table | {column: ends[0]})

        own_ends = stencil.ends(sample.table, is_whole=True)
        check_held_functions(sample, {column.name}, log)
        if self.wide:
            reach = _wide_step(treatment.evaluate(sample.table)) * (own_ends[1] - own_ends[0])
            own_ends = _widened(stencil, sample, own_ends, reach / np.abs(rise(sample.table, own_ends)), log)

        def moves(part: Sample) -> list[Move]:
            table = part.table
            ends = stencil.ends(table, is_whole=False) if sample.lazy else own_ends
            if not (run := rise(table, ends)).all():
                raise DataError(
                    f"The treatment {design.model.treatment.label} does not move with {column.name} on some rows, so "
                    "it has no derivative there. Make the treatment a column of its own."
                )
            return [Move(table | {column: ends[1]}, 1 / run, 0), Move(table | {column: ends[0]}, -1 / run, 0)]

        return moves


def _widened(stencil: Stencil, sample: Sample, ends: Array, reach: Array, log: Log) -> Array:
    """A learner knows only the values that occur: between two whole numbers, a tree is flat."""
    column, raw = stencil.column, sample.table[stencil.column]
    support = np.unique(raw)
    below = np.searchsorted(support, raw - reach, side="right") - 1
    above = np.searchsorted(support, raw + reach)
    wider = support[[np.maximum(below, 0), np.minimum(above, len(support) - 1)]]
    _check_mass_points(raw, wider, column, WIDE_STEP * stencil.spread)
    if _is_crowded(raw, reach):
        log.tell(messages.skewed_treatment(column.name))
    elif bent := stencil.bent_terms(sample.table, ends, wider, sample.weight):
        log.tell(messages.bent_within_step(tuple(bent)))
    log.tell(messages.learner_step(WIDE_STEP))
    return wider


def _wide_step(values: Array) -> Array | float:
    """A positive treatment may be skewed, with its small values packed far closer than its spread suggests."""
    if values.min() <= 0:
        return WIDE_STEP * values.std()
    return WIDE_STEP * np.minimum(values.std(), values * np.log(values).std())


def _is_crowded(values: Array, step: Array) -> bool:
    ordered = np.sort(values)

    def within(distance: Array | float) -> Array:
        return np.searchsorted(ordered, values + distance, side="right") - np.searchsorted(ordered, values - distance)

    return bool(np.median(within(step) - within(0)) > CROWDED * len(values))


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


def _check_mass_points(raw: Array, ends: Array, column: Column, reach: float) -> None:
    """The slope of all the rows at one value would rest on a learner's fit to the few rows beside it."""
    values, first, counts = np.unique(raw, return_index=True, return_counts=True)
    for value, row, count in zip(*(part[counts > MASS_POINT * len(raw)] for part in (values, first, counts))):
        for neighbour in set(ends[:, row]) - {value}:
            beside = np.count_nonzero((np.abs(raw - neighbour) <= reach) & (raw != value))
            if THIN_NEIGHBOUR * beside < count:
                raise DataError(
                    f"{column.name} is {value:g} on {count:,} rows and near {neighbour:g} on only {beside:,}, so a "
                    "learner cannot tell the slope there. Use a formula's smooth terms, keep the other rows, or ask "
                    "grr.policy_effect for a finite change."
                )
