"""When each unit of a panel is first treated, by its treatment column or by cohort=."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, GRRError, counted, shown
from ..core.matrices import Array
from ..frames.periods import NEVER, Periods
from ..notices.panels import UnknownStart, UntreatedRows
from .arms import Arms, read_two_arms
from .selection import Selection


def start_from_indicator(
    selection: Selection, rows: Array, grid: Array, units: pd.Index, periods: Periods, control: Any, treated: Any
) -> tuple[Arms, Array]:
    expression = selection.model.treatment
    values = selection.evaluate(expression, rows)
    try:
        arms = read_two_arms(expression, values, control, treated)
    except DataError as error:
        if values.ndim == 1 and len(pd.unique(values)) > 2:
            error.args = (f"{error} For doses that change over time, pass switchers=True.",)
        raise
    status = np.full(selection.size + 1, -1)
    status[rows] = arms.codes(values)
    by_period = status[grid]
    on = by_period == 1
    off = by_period == 0
    start = np.where(on.any(axis=1), on.argmax(axis=1), NEVER)
    reverts = (off & (np.arange(grid.shape[1]) > start[:, None])).any(axis=1)
    if reverts.any():
        raise DataError(
            f"The treatment {expression.label} switches off again in {counted(reverts.sum(), 'unit')}, such as "
            f"{shown(units[reverts][0])}. For a treatment that does not stay on, pass switchers=True; or give "
            "the first treated period as cohort=."
        )
    if (on.any(axis=1) & off.any(axis=1)).any():
        return arms, _without_unknown_starts(selection, start, off, periods)
    if grid.shape[1] > 2:
        raise DataError(
            f"The treatment {expression.label} never changes within a unit, so with {grid.shape[1]} periods it does "
            "not say when treatment starts. Give an indicator that switches on, or cohort=, or keep two periods."
        )
    return arms, np.where(on.any(axis=1), 1, NEVER)


def _without_unknown_starts(selection: Selection, start: Array, off: Array, periods: Periods) -> Array:
    """Units that are treated whenever they are seen count as always treated."""
    start = np.where((start != NEVER) & ~off.any(axis=1), 0, start)
    switching = np.flatnonzero((start > 0) & (start != NEVER))
    is_unsure = ~off[switching, start[switching] - 1]
    if len(periods) > 2:
        is_unsure |= np.isin(start[switching], periods.after_missing_waves)
    if is_unsure.any():
        selection.reader.log.tell(UnknownStart(selection.model.treatment.label, int(is_unsure.sum())))
    return start


def treatment_status(selection: Selection, named: tuple[Any, Any]) -> Array | None:
    """For each row 1, 0, or −1 where it is missing, and a last −1. None if it is no indicator, and so says nothing."""
    expression = selection.model.treatment
    known = np.flatnonzero(~selection.any_of(selection.gaps_in([expression])))
    try:
        values = selection.evaluate(expression, known)
        arms = read_two_arms(expression, values, *named)
    except GRRError:
        return None
    status = np.full(selection.size + 1, -1, dtype=np.int8)
    status[known] = arms.codes(values)
    return status


def check_eligible_treated(
    selection: Selection, name: str | None, status: Array, has_started: Array, eligible: Array | None
) -> None:
    """The treatment should be on for just the eligible of the cohorts that have started."""
    treatment = selection.model.treatment.label
    if eligible is not None and (wrong := np.count_nonzero((status == 1) & ~eligible)):
        raise DataError(
            f"{treatment} is on for {counted(wrong, 'row')} that eligible={name!r} marks as ineligible. The treatment "
            "marks the rows that are actually treated: the eligible, once their cohort has started."
        )
    reached = has_started & (status >= 0) & (True if eligible is None else eligible)
    if untreated := int(np.count_nonzero(reached & (status == 0))):
        selection.reader.log.tell(UntreatedRows(treatment, untreated, int(reached.sum())))


def check_against_treatment(selection: Selection, cohort: str, start: Array, status: Array, units: pd.Index) -> None:
    """With cohort=, the treatment only names the effects; but no treated period may pass for an untreated one.

    `status` is by unit and period.
    """
    expression = selection.model.treatment
    on = status == 1
    before = np.arange(status.shape[1]) < start[:, None]
    # A treatment that marks the group is on throughout, and so says nothing of the start.
    early = (on & before).any(axis=1) & (status == 0).any(axis=1) & (start != NEVER)
    if early.any():
        raise DataError(
            f"{expression.label} switches on before the period that cohort={cohort!r} gives, in "
            f"{counted(early.sum(), 'unit')}, such as {shown(units[early][0])}. Make the two agree, or leave out "
            "cohort=."
        )
    hidden = on.any(axis=1) & (start == NEVER)
    if hidden.any():
        raise DataError(
            f"cohort={cohort!r} marks {counted(hidden.sum(), 'unit')} as never treated (missing, zero or infinite) in "
            f"which {expression.label} is on, such as {shown(units[hidden][0])}. Give their first treated period, or "
            "leave them out."
        )
