"""When each unit of a panel is first treated, by its treatment column or by cohort=."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, GRRError, counted, shown
from ..core.matrices import Array
from ..frames.periods import NEVER, Periods
from ..notices.panels import UnknownStart
from .arms import Arms, read_two_arms
from .selection import Selection


def start_from_indicator(
    selection: Selection, rows: Array, grid: Array, units: pd.Index, periods: Periods, control: Any, treated: Any
) -> tuple[Arms, Array]:
    expression = selection.model.treatment
    values = selection.evaluate(expression, rows)
    arms = read_two_arms(expression, values, control, treated)
    status = np.full(selection.size + 1, -1)
    status[rows] = arms.codes(values)
    on, off = status[grid] == 1, status[grid] == 0
    start = np.where(on.any(axis=1), on.argmax(axis=1), NEVER)
    reverts = (off & (np.arange(grid.shape[1]) > start[:, None])).any(axis=1)
    if reverts.any():
        raise DataError(
            f"The treatment {expression.label} switches off again in {counted(reverts.sum(), 'unit')}, such as "
            f"{shown(units[reverts][0])}. DID here takes a treatment that stays on: leave out those units, or give "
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


def check_against_treatment(
    selection: Selection, cohort: str, start: Array, grid: Array, units: pd.Index, named: tuple[Any, Any]
) -> None:
    """With cohort=, the treatment only names the effects; but no treated period may pass for an untreated one."""
    expression = selection.model.treatment
    known = np.flatnonzero(~selection.any_of(selection.gaps_in([expression])))
    try:
        values = selection.evaluate(expression, known)
        arms = read_two_arms(expression, values, *named)
    except GRRError:
        return  # it is not an indicator, and so says nothing
    status = np.full(selection.size + 1, -1)
    status[known] = arms.codes(values)
    on, before = status[grid] == 1, np.arange(grid.shape[1]) < start[:, None]
    # A treatment that marks the group is on throughout, and so says nothing of the start.
    early = (on & before).any(axis=1) & (status[grid] == 0).any(axis=1) & (start != NEVER)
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
