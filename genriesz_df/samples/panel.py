"""Long data as a grid of units by periods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, counted, shown
from ..core.matrices import Array
from ..formula.encoding import check_categories
from ..frames.cohorts import read_cohorts
from ..frames.columns import used_levels
from ..frames.dropped_rows import DroppedRows
from ..frames.periods import NEVER, Periods
from ..frames.reader import Column
from ..notices.panels import UnrecordedCovariate
from .adoption import check_against_treatment, start_from_indicator
from .arms import Arms
from .sample import Sample
from .selection import Selection


@dataclass(frozen=True)
class Gaps:
    """The rows that lack a value, by column, and those whose sampling weight is zero."""

    by_column: dict[str, Array]
    incomplete: Array
    unweighted: Array

    def ledger(self, lost: Array | bool = True) -> DroppedRows:
        """Of the `lost` rows: one that lacks only a covariate may still lend its outcome to another period's."""
        counts = {name: count for name, gap in self.by_column.items() if (count := int((gap & lost).sum()))}
        return DroppedRows(
            len(self.incomplete), int((self.incomplete & lost).sum()), int((self.unweighted & lost).sum()), counts
        )


@dataclass(frozen=True)
class Panel:
    """`grid[unit, period]` is a row of the frame with an outcome, or −1. `start` is the first treated period.

    A unit first treated after the last period has the start `NEVER`, and its `onset` counts on past that period.
    `filled` marks, by covariate, the rows in which missing='indicator' filled a gap.
    """

    unit_codes: Array
    units: pd.Index
    periods: Periods
    grid: Array
    start: Array
    onset: Array
    arms: Arms
    outcomes: Array  # a row for each of the frame's, and a column for each outcome
    covariates: Sample
    covariate_row: Array
    gaps: Gaps
    filled: dict[str, Array]

    def seen_in(self, units: Array, base: int, period: int) -> Array:
        """Those of the units that have an outcome in both periods, and covariates in the earlier."""
        later = self.grid[units, max(base, period)]
        return units[(later >= 0) & (self.sources(units, min(base, period)) >= 0)]

    def sources(self, units: Array, period: int) -> Array:
        """The row of `covariates` that holds each unit in a period, or −1."""
        return self.covariate_row[self.grid[units, period]]

    def changes(self, units: Array, cohort: int, pairs: Sequence[tuple[int, int]]) -> Sample:
        """The cohort against the other units, with a response for each outcome's change over each (base, period).

        Covariates and weights come from the earlier period of the first pair.
        """
        changes = [
            outcome[self.grid[units, period]] - outcome[self.grid[units, base]]
            for base, period in pairs
            for outcome in self.outcomes.T
        ]
        arm = (self.start[units] == cohort).astype(np.int8)
        sample = self.covariates.take(self.sources(units, min(pairs[0])))
        return replace(sample, position=units, responses=np.array(changes).T, arm=arm, treatment=arm.astype(float))

    def has_same_covariates(self, units: Array, period: int, other: int) -> bool:
        """Whether the units' covariates and weights are the same in two periods, so that one fit serves both."""
        if period == other:
            return True
        held = [self.covariates.weight, *self.covariates.table.values(), *self.covariates.levels]
        columns: list[Any] = [getattr(values, "codes", values) for values in held]
        for some in (units[:16], units):  # a few units tell most that differ
            here = self.sources(some, period)
            there = self.sources(some, other)
            if not all(np.array_equal(values[here], values[there]) for values in columns):
                return False
        return True

    def unrecorded_covariates(self, samples: Iterable[tuple[Array, int]]) -> list[UnrecordedCovariate]:
        """Covariates that no unit of some cell has. Each cell is given by its units and its earlier period."""
        periods: dict[str, list[int]] = {name: [] for name in self.filled}
        for units, period in samples:
            for name, is_filled in self.filled.items():
                if is_filled[self.grid[units, period]].all():
                    periods[name].append(period)
        return [
            UnrecordedCovariate(name, tuple(map(self.periods.name, sorted(set(own)))), cells=len(own))
            for name, own in periods.items()
            if own
        ]


def read_panel(selection: Selection, unit: str, time: str, cohort: str | None, control: Any, treated: Any) -> Panel:
    reader = selection.reader
    model = selection.model
    roles = selection.roles
    place_gaps = selection.gaps_in([], [Column(unit, True), Column(time, True)])
    treatment_gaps = {} if cohort is not None else selection.gaps_in([model.treatment])
    outcome_gaps = selection.gaps_in(selection.essential[1:]) | treatment_gaps | place_gaps
    covariate_gaps = selection.covariate_gaps()
    placed = np.flatnonzero(~selection.any_of(place_gaps))
    observed = ~selection.any_of(outcome_gaps)
    if not observed.any():
        DroppedRows(selection.size, selection.size, 0, {n: int(g.sum()) for n, g in outcome_gaps.items()}).check("drop")
    labels = used_levels(reader.labels(unit)[placed])
    unit_codes = np.full(selection.size, -1)
    unit_codes[placed] = labels.codes
    periods = Periods.read(reader, time, placed)
    grid = _grid(unit_codes, labels.categories, periods, placed, (unit, time))
    if time in roles.clusters:
        raise DataError(
            f"A panel cannot be clustered by {time}: each unit enters as a change between periods. Cluster by the "
            "unit, or by groups of units."
        )
    for name in (*roles.clusters, *roles.by_columns, roles.fold, cohort):
        if name is not None:
            _check_constant(reader.labels(name).codes, grid, name, labels.categories)

    # A gap in a covariate costs nothing in the last period, whose covariates are never read.
    early = periods.codes < len(periods) - 1
    found = outcome_gaps | {name: (gap & early) | outcome_gaps.get(name, False) for name, gap in covariate_gaps.items()}
    incomplete = selection.any_of(found)
    weighted = np.ones(selection.size, dtype=bool) if selection.weight is None else selection.weight != 0
    gaps = Gaps(found, incomplete, ~weighted & ~incomplete)
    ledger = gaps.ledger()
    ledger.check(roles.missing)
    rows = np.flatnonzero(early & ~incomplete & weighted)
    if not len(rows):
        raise DataError(
            f"No unit has a complete row before the last period ({ledger.columns_text}). Mend those columns."
        )

    if cohort is None:
        known = np.flatnonzero(~selection.any_of(treatment_gaps | place_gaps))
        arms, start = start_from_indicator(selection, known, grid, labels.categories, periods, control, treated)
    else:
        arms = Arms(model.treatment.label, (0, 1), 1, is_dummy=True)
        cohorts = reader.labels(cohort)
        by_unit = pd.Categorical.from_codes(per_unit(cohorts.codes, grid), cohorts.categories)
        start = read_cohorts(cohort, by_unit, periods, reader.log)
        check_against_treatment(selection, cohort, start, grid, labels.categories, (control, treated))
    outcomes = np.full((selection.size, len(model.outcomes)), np.nan, order="F")
    outcomes[observed] = selection.responses(np.flatnonzero(observed))
    covariates = selection.sample(rows, outcomes[rows], treatment=np.zeros(len(rows)))
    check_categories(covariates.model.all_terms, covariates.table, len(covariates))
    covariate_row = np.full(selection.size + 1, -1)
    covariate_row[rows] = np.arange(len(rows))
    grid = np.where(np.append(observed, False)[grid], grid, -1)
    return Panel(
        unit_codes=unit_codes,
        units=labels.categories,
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
    )


def _grid(unit_codes: Array, units: pd.Index, periods: Periods, rows: Array, names: tuple[str, str]) -> Array:
    if len(units) * len(periods) > 200 * len(rows) + 1_000_000:
        raise DataError(
            f"{len(units):,} units in {len(periods):,} periods have only {len(rows):,} rows between them. "
            f"Check that unit={names[0]!r} and time={names[1]!r} are the right columns, or use coarser periods."
        )
    grid = np.full((len(units), len(periods)), -1)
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
