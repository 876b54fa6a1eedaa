"""When each unit of a panel is first treated, by its treatment column or by cohort=."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import DataError, GRRError, counted
from ..core.matrices import Array
from ..core.notices import Log
from ..formula.expressions import Expression
from ..frames.cohorts import read_cohorts
from ..frames.columns import Values
from ..frames.periods import NEVER, Periods, labels_on
from .arms import Arms, read_two_arms
from .eligibility import check_both_in_cohorts, read_eligible
from .pooling import Pool, Some
from .selection import Selection


def start_from_cohorts(
    name: str, by_member: pd.Categorical, periods: Periods, log: Log, pool: Pool, member: str = "unit"
) -> Array:
    """Each member's first treated period, counted on past the last one. Every level is read, used or not."""
    levels = pd.Categorical.from_codes(np.arange(len(by_member.categories)), dtype=by_member.dtype)
    starts = pool.by_label("cohort", levels, lambda: read_cohorts(name, levels, periods, log))
    if missing := pool.total("without a cohort", int(np.count_nonzero(by_member.codes < 0))):
        log.tell(messages.missing_cohort(name, missing, member))
    return np.append(starts, NEVER)[by_member.codes]


def start_from_indicator(
    selection: Selection,
    rows: Array,
    grid: Array,
    units: pd.Index,
    periods: Periods,
    named: tuple[Any, Any],
    pool: Pool,
) -> tuple[Arms, Array]:
    expression = selection.model.treatment
    values = _treatment_on(selection, rows)
    arms = pool.agreed("arms", lambda: _indicator_arms(expression, values, named))
    status = np.full(selection.size + 1, -1, dtype=np.int8)
    status[rows] = arms.codes(values)
    by_period = status[grid]
    on = by_period == 1
    off = by_period == 0
    is_treated = on.any(axis=1)
    is_seen_off = off.any(axis=1)
    start = np.where(is_treated, on.argmax(axis=1), NEVER)
    if pool.checks:
        _check_stays_on(expression, off, start, units, pool)
    switchers = int(np.count_nonzero(is_treated & is_seen_off))
    if len(periods) == 2 and not pool.needed("switchers", switchers):
        return arms, np.where(is_treated, 1, NEVER)
    if pool.total("switchers", switchers) == 0:
        raise DataError(
            f"The treatment {expression.label} never changes within a unit, so with {grid.shape[1]} periods it does "
            "not say when treatment starts. Give an indicator that switches on, or cohort=, or keep two periods."
        )
    start = np.where(is_treated & ~is_seen_off, 0, start)  # treated whenever they are seen, and so always
    _warn_of_unknown_starts(selection, start, off, periods, pool)
    return arms, start


def _treatment_on(selection: Selection, rows: Array) -> Values:
    """A partition may have no row on which it is known."""
    return selection.evaluate(selection.model.treatment, rows) if len(rows) else np.zeros(0)


def _indicator_arms(expression: Expression, values: Values, named: tuple[Any, Any]) -> Arms:
    try:
        return read_two_arms(expression, values, *named)
    except DataError as error:
        if values.ndim == 1 and len(pd.unique(values)) > 2:
            error.args = (f"{error} For doses that change over time, pass switchers=True.",)
        raise


def _check_stays_on(expression: Expression, off: Array, start: Array, units: pd.Index, pool: Pool) -> None:
    reverts = (off & (np.arange(off.shape[1]) > start[:, None])).any(axis=1)
    if some := pool.total("reverting", Some.of(units, np.asarray(reverts))):
        raise DataError(
            f"The treatment {expression.label} switches off again in {counted(some.count, 'unit')}, such as "
            f"{some.names[0]}. For a treatment that does not stay on, pass switchers=True; or give "
            "the first treated period as cohort=."
        )


def _warn_of_unknown_starts(selection: Selection, start: Array, off: Array, periods: Periods, pool: Pool) -> None:
    switching = np.flatnonzero((start > 0) & (start != NEVER))
    is_unsure = ~off[switching, start[switching] - 1]
    if len(periods) > 2:
        is_unsure |= np.isin(start[switching], periods.after_missing_waves)
    if unsure := pool.total("unknown starts", int(is_unsure.sum())):
        selection.reader.log.tell(messages.unknown_start(selection.model.treatment.label, unsure))


def treatment_status(selection: Selection, named: tuple[Any, Any], pool: Pool) -> Array | None:
    """For each row 1, 0, or −1 where it is missing, and a last −1. None if it is no indicator, and so says nothing.

    It serves only checks, so it is None too once they have passed.
    """
    if not pool.checks:
        return None
    expression = selection.model.treatment
    known = np.flatnonzero(~selection.any_of(selection.gaps_in([expression])))
    try:
        values = _treatment_on(selection, known)
    except GRRError:
        if pool.is_whole:
            return None
        raise
    arms = pool.agreed("arms", lambda: _arms_if_two(expression, values, named))
    if arms is None:
        return None
    status = np.full(selection.size + 1, -1, dtype=np.int8)
    status[known] = arms.codes(values)
    return status


def _arms_if_two(expression: Expression, values: Values, named: tuple[Any, Any]) -> Arms | None:
    try:
        return read_two_arms(expression, values, *named) if len(values) else None
    except GRRError:
        return None


def eligible_on(selection: Selection, name: str, rows: Array, pool: Pool) -> Array:
    labels = labels_on(selection.reader, name, rows)
    return pool.by_label("value of eligible=", labels, lambda: read_eligible(selection, name, rows))


def check_eligible_in_cohorts(name: str, eligible: Array, is_treated: Array, pool: Pool) -> None:
    """`is_treated` marks the members of the cohorts that start within the sample."""
    kinds = pool.total("eligible by cohort", np.bincount(2 * is_treated + eligible, minlength=4))
    if kinds is not None and kinds[2:].any():
        present = np.flatnonzero(kinds)
        check_both_in_cohorts(name, present % 2 == 1, np.where(present >= 2, 0, NEVER))


def check_eligible_treated(
    selection: Selection, name: str | None, status: Array, has_started: Array, eligible: Array | None, pool: Pool
) -> None:
    """The treatment should be on for just the eligible of the cohorts that have started."""
    treatment = selection.model.treatment.label
    if eligible is not None and (wrong := pool.total("ineligible", np.count_nonzero((status == 1) & ~eligible))):
        raise DataError(
            f"{treatment} is on for {counted(wrong, 'row')} that eligible={name!r} marks as ineligible. The treatment "
            "marks the rows that are actually treated: the eligible, once their cohort has started."
        )
    reached = has_started & (status >= 0) & (True if eligible is None else eligible)
    counts = pool.total("untreated", (int(np.count_nonzero(reached & (status == 0))), int(reached.sum())))
    if counts is not None and counts[0]:
        selection.reader.log.tell(messages.untreated_rows(treatment, *counts))


def check_against_treatment(
    selection: Selection, cohort: str, start: Array, status: Array, units: pd.Index, pool: Pool
) -> None:
    """With cohort=, the treatment only names the effects; but no treated period may pass for an untreated one.

    `status` is by unit and period.
    """
    expression = selection.model.treatment
    on = status == 1
    before = np.arange(status.shape[1]) < start[:, None]
    # A treatment that marks the group is on throughout, and so says nothing of the start.
    is_early = (on & before).any(axis=1) & (status == 0).any(axis=1) & (start != NEVER)
    if early := pool.total("treated early", Some.of(units, is_early)):
        raise DataError(
            f"{expression.label} switches on before the period that cohort={cohort!r} gives, in "
            f"{counted(early.count, 'unit')}, such as {early.names[0]}. Make the two agree, or leave out cohort=."
        )
    if hidden := pool.total("treated in no cohort", Some.of(units, on.any(axis=1) & (start == NEVER))):
        raise DataError(
            f"cohort={cohort!r} marks {counted(hidden.count, 'unit')} as never treated (missing, zero or infinite) in "
            f"which {expression.label} is on, such as {hidden.names[0]}. Give their first treated period, or "
            "leave them out."
        )
