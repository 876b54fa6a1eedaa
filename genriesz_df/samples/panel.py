"""Long data as a grid of units by periods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import messages
from ..core.matrices import Array
from ..core.notices import Notice
from ..frames.dropped_rows import DroppedRows
from ..frames.periods import Periods
from ..frames.reader import Column
from .arms import Arms
from .pooling import Pool
from .sample import Sample
from .selection import Selection
from .switches import Switches

NEARLY_ALL = 0.9  # of the units or rows. The few others are too few to adjust for a covariate.


@dataclass(frozen=True)
class Gaps:
    """The rows that lack a value, by column, and those whose sampling weight is zero. `occur` is of all the data."""

    by_column: dict[str, Array]
    incomplete: Array
    unweighted: Array
    occur: bool = True

    def ledger(self, pool: Pool, name: str, lost: Array | bool = True) -> DroppedRows | None:
        """Of the `lost` rows: one that lacks only a covariate may still lend its outcome to another period's."""
        counts = {column: int((gap & lost).sum()) for column, gap in self.by_column.items()}
        own = DroppedRows(
            len(self.incomplete), int((self.incomplete & lost).sum()), int((self.unweighted & lost).sum()), counts
        )
        total = pool.total(name, own)
        if total is None:
            return None
        in_order = {column: total.by_column.get(column, 0) for column in counts | total.by_column}
        return replace(total, by_column={column: count for column, count in in_order.items() if count})


@dataclass(frozen=True)
class Presence:
    """The gaps that cost a row its place in the grid, its treatment, and its outcome."""

    of_place: dict[str, Array]
    of_treatment: dict[str, Array]
    of_outcome: dict[str, Array]

    @classmethod
    def of(cls, selection: Selection, unit: str, time: str, cohort: str | None, eligible: str | None) -> Presence:
        of_place = selection.gaps_in([], [Column(unit, True), Column(time, True)])
        of_treatment = {} if cohort is not None else selection.gaps_in([selection.model.treatment])
        eligibility = [] if eligible is None else [Column(eligible, True)]
        of_outcome = selection.gaps_in(selection.essential[1:], eligibility) | of_treatment | of_place
        return cls(of_place, of_treatment | of_place, of_outcome)


@dataclass(frozen=True)
class Panel:
    """`grid[unit, period]` is a row of the frame with an outcome, or −1. `start` is the first treated period.

    A unit first treated after the last period has the start `NEVER`, and its `onset` counts on past that period.
    `filled` marks, by covariate, the rows in which missing='indicator' filled a gap. `eligible` is for triple
    differences. With `switches`, a unit's start is its first change.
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
    eligible: Array | None = None
    switches: Switches | None = None

    @cached_property
    def has_outcome(self) -> Array:
        """By period and unit, as are the tables below: a cell reads whole periods."""
        return self.grid.T >= 0

    @cached_property
    def _source(self) -> Array:
        return self.covariate_row.take(self.grid.T)

    @cached_property
    def _has_covariates(self) -> Array:
        return self._source >= 0

    @cached_property
    def _outcomes(self) -> list[Array]:
        return [outcome.take(self.grid.T) for outcome in self.outcomes.T]

    def positions(self, units: Array) -> Array:
        """The units' numbers in a result. In a part of a panel, they are not its own."""
        return units

    def units_at(self, positions: Array) -> Array:
        return positions

    def changing(self, units: Array, outcome: int) -> int:
        """How many of the units have an outcome that changes."""
        by_period = np.where(self.has_outcome, self._outcomes[outcome], np.nan)
        return int(np.count_nonzero((np.fmin.reduce(by_period) != np.fmax.reduce(by_period))[units]))

    def is_seen(self, earlier: int, later: int) -> Array:
        """Marks the units that have an outcome in both periods, and covariates in the earlier."""
        return self._has_covariates[earlier] & self.has_outcome[later]

    def seen_in(self, units: Array, base: int, period: int) -> Array:
        return units[self.is_seen(min(base, period), max(base, period))[units]]

    def sources(self, units: Array, period: int) -> Array:
        """The row of `covariates` that holds each unit in a period, or −1."""
        return self._source[period][units]

    def treated_among(self, units: Array, cohort: int) -> Array:
        members = units[self.start[units] == cohort]
        return members if self.eligible is None else members[self.eligible[members]]

    def changes(self, units: Array, cohort: int, pairs: Sequence[tuple[int, int]]) -> Sample:
        """The cohort against the other units, with a response for each outcome's change over each (base, period).

        Covariates and weights come from the earlier period of the first pair.
        """
        changes = np.empty((len(pairs), len(self._outcomes), len(units)))
        bases = {base: [outcome[base].take(units) for outcome in self._outcomes] for base in dict(pairs)}
        for own, (base, period) in zip(changes, pairs):
            for change, outcome, before in zip(own, self._outcomes, bases[base]):
                outcome[period].take(units, out=change, mode="wrap")  # the default mode would make a copy first
                change -= before
        sample = self.covariates.take(self.sources(units, min(pairs[0])))
        responses = changes.reshape(len(pairs) * len(self._outcomes), len(units)).T
        arm = (self.start[units] == cohort).astype(np.int8)
        return replace(
            sample, position=self.positions(units), responses=responses, arm=arm, treatment=arm.astype(float)
        )

    def has_same_covariates(self, marked: Array, period: int, other: int) -> bool:
        """Whether the marked units' covariates and weights are the same in two periods, so that one fit serves both."""
        if period == other or not len(self._changing):
            return True
        units = self._changing[marked[self._changing]]
        for some in (units[:16], units):  # a few units tell most that differ
            here = self.sources(some, period)
            there = self.sources(some, other)
            if not all(np.array_equal(values[here], values[there]) for values in self._held):
                return False
        return True

    @cached_property
    def _held(self) -> list[Array]:
        """All that a fit reads of a unit in its earlier period."""
        held: list[Any] = [self.covariates.weight, *self.covariates.table.values(), *self.covariates.levels]
        return [getattr(values, "codes", values) for values in held]

    @cached_property
    def _changing(self) -> Array:
        """The units whose covariates or weights are not the same in all periods."""
        varying = [values for values in self._held if (values != values[0]).any()]
        if not varying:
            return np.zeros(0, dtype=int)
        owner = self.unit_codes[self.covariates.position]
        one_row = self._source.max(axis=0)[owner]
        differs = np.zeros(len(owner), dtype=bool)
        for values in varying:
            differs |= (values != values[one_row]).reshape(len(owner), -1).any(axis=1)
        return np.flatnonzero(np.bincount(owner[differs]))

    def unrecorded_covariates(self, samples: Iterable[tuple[Array, int]]) -> list[Notice]:
        """Covariates that nearly all of a cohort lacks in some cell, given by its units and its earlier period."""
        if not self.filled:
            return []
        periods: dict[str, list[int]] = {name: [] for name in self.filled}
        partly = set()
        cohort = np.minimum(self.start, len(self.periods))
        for units, period in samples:
            sizes = np.bincount(cohort[units])
            for name, is_filled in self.filled.items():
                lacks = is_filled[self.grid[units, period]]
                if (np.bincount(cohort[units], lacks) >= NEARLY_ALL * sizes)[sizes > 0].any():
                    periods[name].append(period)
                    if not lacks.all():
                        partly.add(name)
        return [
            messages.unrecorded_covariate(
                name, tuple(map(self.periods.name, sorted(set(own)))), len(own), name in partly
            )
            for name, own in periods.items()
            if own
        ]
