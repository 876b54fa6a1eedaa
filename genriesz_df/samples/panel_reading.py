"""From long rows to a panel, with the checks that each unit's rows agree."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, counted, shown
from ..core.matrices import Array
from ..formula.encoding import check_categories
from ..frames.dropped_rows import DroppedRows
from ..frames.periods import NEVER, Periods, labels_on, on_frame
from .adoption import (
    check_against_treatment,
    check_eligible_in_cohorts,
    check_eligible_treated,
    eligible_on,
    start_from_cohorts,
    start_from_indicator,
    treatment_status,
)
from .arms import Arms
from .panel import Gaps, Panel, Presence
from .pooling import WHOLE, Pool, Some, read_periods
from .selection import Selection
from .switches import read_switches


def read_panel(
    selection: Selection,
    unit: str,
    time: str,
    cohort: str | None,
    control: Any,
    treated: Any,
    *,
    eligible: str | None = None,
    switchers: bool = False,
    pool: Pool = WHOLE,
) -> Panel:
    """Of a Dask frame, it reads one partition, in which each unit is whole."""
    reader = selection.reader
    model = selection.model
    roles = selection.roles
    presence = Presence.of(selection, unit, time, cohort, eligible)
    covariate_gaps = selection.covariate_gaps()
    placed = np.flatnonzero(~selection.any_of(presence.of_place))
    observed = ~selection.any_of(presence.of_outcome)
    if not pool.agreed("has outcomes", observed.any):
        counts = {name: int(gap.sum()) for name, gap in presence.of_outcome.items()}
        pool.needed("unobserved", DroppedRows(selection.size, selection.size, 0, counts)).check("drop")
    labels = labels_on(reader, unit, placed)
    units = labels.categories
    unit_codes = on_frame(labels.codes, placed, selection.size)
    periods = read_periods(reader, time, placed, pool)
    grid = _grid(unit_codes, units, periods, placed, (unit, time), pool)
    if time in roles.clusters:
        raise DataError(
            f"A panel cannot be clustered by {time}: each unit enters as a change between periods. Cluster by the "
            "unit, or by groups of units."
        )
    for name in (*roles.clusters, *roles.by_columns, roles.fold, cohort, eligible):
        if name is not None and pool.checks:
            _check_constant(reader.labels(name).codes, grid, name, units, pool)
    gaps, rows = _covariate_rows(selection, presence.of_outcome, covariate_gaps, periods, pool)

    arms = Arms(model.treatment.label, (0, 1), 1, is_dummy=True)
    is_eligible = switches = None
    if cohort is None:
        known = np.flatnonzero(~selection.any_of(presence.of_treatment))
        if switchers:
            switches, start = read_switches(selection, known, grid, units)
        else:
            arms, start = start_from_indicator(selection, known, grid, units, periods, (control, treated), pool)
    else:
        start = start_from_cohorts(cohort, _cohorts(selection, cohort, placed, grid), periods, reader.log, pool)
        status = treatment_status(selection, (control, treated), pool)
        if status is not None:
            status = status.take(grid.T).T
            check_against_treatment(selection, cohort, start, status, units, pool)
            if eligible is None:
                check_eligible_treated(selection, None, status, np.arange(len(periods)) >= start[:, None], None, pool)
        if eligible is not None:
            is_eligible = _eligible_units(selection, eligible, np.flatnonzero(observed), grid, start, status, pool)
    if len(placed) and observed.all():
        outcomes = selection.responses(placed)
    else:
        outcomes = np.full((selection.size, len(model.outcomes)), np.nan, order="F")
        if observed.any():
            outcomes[observed] = selection.responses(np.flatnonzero(observed))
    covariates = selection.sample(rows, np.zeros((len(rows), 0)), treatment=np.broadcast_to(0.0, len(rows)))
    if pool.is_whole:
        check_categories(covariates.model.all_terms, covariates.table, len(covariates))
    covariate_row = np.full(selection.size + 1, -1)
    covariate_row[rows] = np.arange(len(rows))
    if not observed.all():
        grid[~np.append(observed, False)[grid]] = -1
    return Panel(
        unit_codes=unit_codes,
        units=units,
        periods=periods,
        grid=grid,
        start=np.where(start >= len(periods), NEVER, start),
        onset=start,
        arms=arms,
        outcomes=outcomes,
        covariates=covariates,
        covariate_row=covariate_row,
        gaps=gaps,
        filled=selection.gaps_in(model.factors) if roles.missing == "indicator" else {},
        eligible=is_eligible,
        switches=switches,
    )


def _covariate_rows(
    selection: Selection, outcome_gaps: dict[str, Array], covariate_gaps: dict[str, Array], periods: Periods, pool: Pool
) -> tuple[Gaps, Array]:
    """The gaps, and the rows from which a cell may read its covariates."""
    # A gap in a covariate costs nothing in the last period, whose covariates are never read.
    early = periods.codes < len(periods) - 1
    found = outcome_gaps | {name: (gap & early) | outcome_gaps.get(name, False) for name, gap in covariate_gaps.items()}
    incomplete = selection.any_of(found)
    weighted = np.ones(selection.size, dtype=bool) if selection.weight is None else selection.weight != 0
    gaps = Gaps(found, incomplete, ~weighted & ~incomplete, occur=pool.agreed("has gaps", lambda: bool(found)))
    rows = np.flatnonzero(early & ~incomplete & weighted)
    count = pool.total("covariate rows", len(rows))
    if (ledger := gaps.ledger(pool, "gaps")) is not None:
        ledger.check(selection.roles.missing)
        if not count:
            raise DataError(
                f"No unit has a complete row before the last period ({ledger.columns_text}). Mend those columns."
            )
    return gaps, rows


def _cohorts(selection: Selection, name: str, placed: Array, grid: Array) -> pd.Categorical:
    """By unit, with the levels that the `placed` rows have."""
    labels = labels_on(selection.reader, name, placed)
    codes = labels.codes if len(placed) == selection.size else on_frame(labels.codes, placed, selection.size)
    return pd.Categorical.from_codes(per_unit(codes, grid), labels.categories)


def _eligible_units(
    selection: Selection, name: str, observed: Array, grid: Array, start: Array, status: Array | None, pool: Pool
) -> Array:
    """`status` is the treatment's, by unit and period."""
    by_row = np.full(selection.size, -1, dtype=np.int8)
    by_row[observed] = eligible_on(selection, name, observed, pool)
    codes = per_unit(by_row, grid)
    known = codes >= 0
    eligible = codes == 1
    periods = grid.shape[1]
    if status is not None:
        has_started = np.arange(periods) >= start[known, None]
        check_eligible_treated(selection, name, status[known], has_started, eligible[known, None], pool)
    check_eligible_in_cohorts(name, eligible[known], start[known] < periods, pool)
    return np.asarray(eligible)


def _grid(
    unit_codes: Array, units: pd.Index, periods: Periods, rows: Array, names: tuple[str, str], pool: Pool
) -> Array:
    _check_filled(len(units), len(periods), len(rows), names, pool)
    # Held period by period, since a cell reads whole periods.
    places = np.full(len(periods) * len(units), -1)
    cells = periods.codes * len(units) + unit_codes
    places[cells if len(rows) == len(cells) else cells[rows]] = rows
    grid = places.reshape(len(periods), len(units)).T
    if pool.checks and (repeated := pool.total("repeated", _repeated(grid, unit_codes, units, periods, rows))):
        unit, period = repeated.first[0]
        raise DataError(
            f"A unit and time is repeated on {counted(repeated.count, 'row')}, such as {names[0]}={shown(unit)} at "
            f"{names[1]}={periods.name(period)}. Keep one row for each; or for repeated cross-sections, leave out "
            "unit=."
        )
    return grid


def _check_filled(units: int, periods: int, rows: int, names: tuple[str, str], pool: Pool) -> None:
    def is_sparse(units: int, rows: int) -> bool:
        return units * periods > 200 * rows + 1_000_000

    # A partition whose own grid would be too large waits for the verdict.
    size = (pool.needed if is_sparse(units, rows) else pool.total)("units and rows", (units, rows))
    if size is not None and is_sparse(*size):
        raise DataError(
            f"{size[0]:,} units in {periods:,} periods have only {size[1]:,} rows between them. "
            f"Check that unit={names[0]!r} and time={names[1]!r} are the right columns, or use coarser periods."
        )


def _repeated(grid: Array, unit_codes: Array, units: pd.Index, periods: Periods, rows: Array) -> Some:
    """The rows that another has displaced from the grid, by their unit and period."""
    if np.count_nonzero(grid >= 0) == len(rows):
        return Some(0, ())
    repeated = rows[grid[unit_codes[rows], periods.codes[rows]] != rows]
    first = repeated[np.argmin(unit_codes[repeated] * len(periods) + periods.codes[repeated])]
    return Some(len(repeated), ((units[unit_codes[first]], int(periods.codes[first])),))


def per_unit(codes: Array, grid: Array) -> Array:
    """A label's code for each unit, from any of its rows that has one."""
    return _by_period(codes, grid).max(axis=0).astype(np.intp)


def _by_period(codes: Array, grid: Array) -> Array:
    return np.append(codes, np.int8(-1)).take(grid.T)


def _check_constant(codes: Array, grid: Array, name: str, units: pd.Index, pool: Pool) -> None:
    by_period = _by_period(codes, grid)
    varies = ((by_period >= 0) & (by_period != by_period.max(axis=0))).any(axis=0)
    if some := pool.total(f"changes in {name}", Some.of(units, varies)):
        raise DataError(
            f"{name!r} changes over time within {counted(some.count, 'unit')}, such as {some.names[0]}. "
            "In a panel it must be constant within each unit: use its value in the first period."
        )
