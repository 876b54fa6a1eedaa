"""Long data as units by periods, and when each unit is first treated."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, counted, listed, shown
from ..matrices import Array
from .arms import Arms, read_arms
from .columns import numbers_of, used_levels
from .encoding import check_categories
from .reader import Column, Reader
from .sample import Sample
from .selection import Ledger, Selection

NEVER = 1 << 30
_SORTABLE_TEXT = re.compile(r"\d{4}([-/]\d\d([-/]\d\d([ T].*)?)?|-?[QqHh]\d|-?[WwMm]\d\d)")
_ORDERED_WORDS = [("pre", "post"), ("before", "after"), ("baseline", "endline")]


@dataclass(frozen=True)
class Periods:
    """`codes` is each row's period, or −1. `clock` holds their numbers, or counts them if they are dates."""

    codes: Array
    labels: list[Any]
    clock: Array
    is_numeric: bool

    @classmethod
    def read(cls, reader: Reader, name: str, rows: Array) -> Periods:
        labels = used_levels(reader.labels(name)[rows])
        numbers, levels = (numbers_of(labels) if labels.categories.dtype.kind not in "mM" else None, labels.categories)
        keys = numbers if numbers is not None else _time_order(name, levels, labels.ordered)
        distinct, first, ranks = np.unique(keys, return_index=True, return_inverse=True)
        codes = np.full(len(reader.frame), -1)
        codes[rows] = ranks[labels.codes]
        if len(distinct) < 2:
            raise DataError(f"time={name!r} takes only the value {shown(levels[0])}. DID needs two periods or more.")
        if numbers is None:
            return cls(codes, levels[first].tolist(), np.arange(len(distinct)), is_numeric=False)
        if not np.isfinite(distinct).all():
            raise DataError(f"time={name!r} is infinite on some rows. Mend them, or leave them out.")
        return cls(codes, [int(n) if n.is_integer() else n for n in distinct.tolist()], distinct, is_numeric=True)

    def name(self, period: int) -> str:
        return str(self.labels[period]).removesuffix(" 00:00:00")


def _time_order(name: str, levels: pd.Index, ordered: bool) -> Array:
    words = [str(level).strip().lower() for level in levels]
    for convention in _ORDERED_WORDS:
        if set(words) == set(convention):
            return np.array([convention.index(word) for word in words])
    if ordered:
        return np.arange(len(levels))
    if not any(isinstance(level, str) for level in levels):
        return np.argsort(levels.argsort())
    if all(_SORTABLE_TEXT.fullmatch(word) for word in words):
        return np.array(words)
    raise DataError(
        f"time={name!r} holds text whose order is not plain, such as {listed(levels[:3])}. Convert it with "
        "pd.to_datetime(..., format=...), or make it numbers or an ordered categorical."
    )


@dataclass(frozen=True)
class Panel:
    """`grid[unit, period]` is a row of the frame with an outcome, or −1. `start` is the first treated period."""

    unit_codes: Array
    units: pd.Index
    periods: Periods
    grid: Array
    start: Array
    arms: Arms
    outcome: Array
    covariates: Sample
    covariate_row: Array
    ledger: Ledger

    def change(self, units: Array, base: int, period: int) -> tuple[Sample, Array]:
        """The units that are seen in both periods, with their change in the outcome, and their rows of the frame.

        Covariates and weights come from the earlier period.
        """
        rows = self.grid[units][:, [base, period]]
        source = self.covariate_row[rows[:, int(period < base)]]
        seen = (rows >= 0).all(axis=1) & (source >= 0)
        change = self.outcome[rows[seen, 1]] - self.outcome[rows[seen, 0]]
        return replace(self.covariates.take(source[seen]), position=units[seen], outcome=change), rows[seen]


def read_panel(selection: Selection, unit: str, time: str, cohort: str | None, control: Any, treated: Any) -> Panel:
    reader, model, roles = selection.reader, selection.model, selection.roles
    place_gaps = selection.gaps_in([], [Column(unit, True), Column(time, True)])
    treatment_gaps = {} if cohort is not None else selection.gaps_in([model.treatment])
    outcome_gaps = selection.gaps_in(selection.essential[1:]) | treatment_gaps | place_gaps
    covariate_gaps = selection.covariate_gaps()
    placed = np.flatnonzero(~selection.any_of(place_gaps))
    observed = ~selection.any_of(outcome_gaps)
    if not observed.any():
        Ledger(selection.size, selection.size, 0, {n: int(g.sum()) for n, g in outcome_gaps.items()}).check("drop")
    labels = used_levels(reader.labels(unit)[placed])
    unit_codes = np.full(selection.size, -1)
    unit_codes[placed] = labels.codes
    periods = Periods.read(reader, time, placed)
    grid = _grid(unit_codes, labels.categories, periods, placed, (unit, time))
    for name in (*roles.clusters, roles.by, roles.fold, cohort):
        if name is not None:
            _check_constant(reader.labels(name).codes, grid, name, labels.categories)

    # A gap in a covariate costs nothing in the last period, whose covariates are never read.
    early = periods.codes < len(periods.labels) - 1
    found = outcome_gaps | {name: (gap & early) | outcome_gaps.get(name, False) for name, gap in covariate_gaps.items()}
    incomplete = selection.any_of(found)
    weighted = np.ones(selection.size, dtype=bool) if selection.weight is None else selection.weight != 0
    by_column = {name: int(gap.sum()) for name, gap in found.items() if gap.any()}
    ledger = Ledger(selection.size, int(incomplete.sum()), int((~weighted & ~incomplete).sum()), by_column)
    for message in ledger.check(roles.missing):
        reader.log.warn(message)
    rows = np.flatnonzero(early & ~incomplete & weighted)
    if not len(rows):
        raise DataError(
            f"No unit has a complete row before the last period ({ledger.columns_text}). Mend those columns."
        )

    if cohort is None:
        known = np.flatnonzero(~selection.any_of(treatment_gaps | place_gaps))
        arms, start = _start_from_indicator(selection, known, grid, labels.categories, periods, control, treated)
    else:
        arms = Arms(model.treatment.label, (0, 1), 1, is_dummy=True)
        start = _start_from_cohort(reader, cohort, grid, periods)
    outcome = np.full(selection.size, np.nan)
    outcome[observed] = selection.outcome(np.flatnonzero(observed))
    covariates = selection.sample(rows, outcome[rows], treatment=np.zeros(len(rows)))
    check_categories(covariates.model.all_terms, covariates.table, len(covariates))
    covariate_row = np.full(selection.size + 1, -1)
    covariate_row[rows] = np.arange(len(rows))
    grid = np.where(np.append(observed, False)[grid], grid, -1)
    return Panel(unit_codes, labels.categories, periods, grid, start, arms, outcome, covariates, covariate_row, ledger)


def _grid(unit_codes: Array, units: pd.Index, periods: Periods, rows: Array, names: tuple[str, str]) -> Array:
    if len(units) * len(periods.labels) > 200 * len(rows) + 1_000_000:
        raise DataError(
            f"{len(units):,} units in {len(periods.labels):,} periods have only {len(rows):,} rows between them. "
            f"Check that unit={names[0]!r} and time={names[1]!r} are the right columns, or use coarser periods."
        )
    grid = np.full((len(units), len(periods.labels)), -1)
    grid[unit_codes[rows], periods.codes[rows]] = rows
    repeated = rows[grid[unit_codes[rows], periods.codes[rows]] != rows]
    if len(repeated):
        raise DataError(
            f"A unit and time is repeated on {counted(len(repeated), 'row')}, such as "
            f"{names[0]}={shown(units[unit_codes[repeated[0]]])} at "
            f"{names[1]}={periods.name(periods.codes[repeated[0]])}. Keep one row for each; or for repeated "
            "cross-sections, leave out unit=."
        )
    return grid


def per_unit(codes: Array, grid: Array) -> Array:
    """A label's code for each unit, from any of its rows that has one."""
    return np.append(codes, -1)[grid].max(axis=1)


def _check_constant(codes: Array, grid: Array, name: str, units: pd.Index) -> None:
    by_period = np.append(codes, -1)[grid]
    varies = ((by_period >= 0) & (by_period != per_unit(codes, grid)[:, None])).any(axis=1)
    if varies.any():
        raise DataError(
            f"{name!r} changes over time within {counted(varies.sum(), 'unit')}, such as {shown(units[varies][0])}. "
            "In a panel it must be constant within each unit: use its value in the first period."
        )


def _start_from_indicator(
    selection: Selection, rows: Array, grid: Array, units: pd.Index, periods: Periods, control: Any, treated: Any
) -> tuple[Arms, Array]:
    expression = selection.model.treatment
    values = selection.evaluate(expression, rows)
    arms = binary_arms(read_arms(expression, values, control, treated))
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
        return arms, _without_unknown_starts(selection, start, off, expression.label)
    if grid.shape[1] > 2:
        raise DataError(
            f"The treatment {expression.label} never changes within a unit, so with {grid.shape[1]} periods it does "
            "not say when treatment starts. Give an indicator that switches on, or cohort=, or keep two periods."
        )
    return arms, np.where(on.any(axis=1), 1, NEVER)


def _without_unknown_starts(selection: Selection, start: Array, off: Array, label: str) -> Array:
    """Units that are treated whenever they are seen count as always treated."""
    start = np.where((start != NEVER) & ~off.any(axis=1), 0, start)
    switching = np.flatnonzero((start > 0) & (start != NEVER))
    unsure = np.count_nonzero(~off[switching, start[switching] - 1])
    if unsure:
        selection.reader.log.warn(
            f"For {counted(unsure, 'unit')}, {label} is not seen in the period before it is first on, so treatment may "
            "have started earlier. The first period seen treated was taken; cohort= gives the true one."
        )
    return start


def _start_from_cohort(reader: Reader, name: str, grid: Array, periods: Periods) -> Array:
    """Missing, zero, infinite and later than the last period all mean never treated."""
    labels = reader.labels(name)
    levels, numbers = labels.categories, numbers_of(labels) if periods.is_numeric else None
    if numbers is not None:
        is_period = 0 in periods.labels[1:]
        starts = np.where((numbers == 0) & (not is_period), NEVER, np.searchsorted(periods.clock, numbers))
    else:
        starts = np.array([_first_period_from(name, level, periods) for level in levels], dtype=int)
    starts = np.append(np.where(starts >= len(periods.labels), NEVER, starts), NEVER)
    codes = per_unit(labels.codes, grid)
    if (codes < 0).any():
        reader.log.note(f"{name} is missing for {counted((codes < 0).sum(), 'unit')}, read as never treated.")
    return starts[codes]


def _first_period_from(name: str, level: Any, periods: Periods) -> int:
    names = [periods.name(period) for period in range(len(periods.labels))]
    text = str(level).removesuffix(" 00:00:00")
    if text in names:
        return names.index(text)
    if text.lower() in ("0", "never", "inf"):
        return NEVER
    is_date = not periods.is_numeric and not isinstance(level, (int, float))
    if is_date and all(_SORTABLE_TEXT.fullmatch(word) for word in (text, *names)):
        return sum(period < text for period in names)
    raise DataError(
        f"cohort={name!r} holds {shown(level)}, which is not one of the periods ({listed(names, quote=False)}). Give "
        "first treated periods in the form of time=, and leave never-treated units missing."
    )


def binary_arms(arms: Arms) -> Arms:
    if len(arms.levels) != 2:
        raise DataError(
            f"The treatment {arms.column} takes {len(arms.levels)} values ({listed(arms.levels)}), and this estimand "
            f"takes two. Keep two arms, or write I({arms.column} != {shown(arms.levels[0])})."
        )
    return arms
