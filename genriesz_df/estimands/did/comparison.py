"""Which periods and which controls each cohort is compared with."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ...core.matrices import Array
from ...frames.periods import NEVER


@dataclass(frozen=True)
class Cell:
    """A cohort's change from `base` to `period`. All three are places among the data's periods.

    `switch` tells apart the cohorts of switchers that change in one period, as in 'up from 0'.
    """

    cohort: int
    period: int
    base: int
    switch: str = ""

    @property
    def earlier(self) -> int:
        """In a panel, the period that the covariates and weights come from."""
        return min(self.base, self.period)

    @property
    def later(self) -> int:
        return max(self.base, self.period)


@dataclass(frozen=True)
class Comparison:
    uses_not_yet: bool = False
    universal_base: bool = True
    anticipation: int = 0

    def cells(self, cohorts: Array, periods: int) -> Iterator[Cell]:
        for cohort in cohorts.tolist():
            for period in range(periods):
                base = cohort - 1 - self.anticipation if self.universal_base or period >= cohort else period - 1
                if 0 <= base != period:
                    yield Cell(cohort, period, base)

    def controls(self, onset: Array, cell: Cell, periods: int) -> Array:
        """The units that neither have the treatment nor anticipate it: in the cell's periods, or in any."""
        return (onset > self.untreated_through(cell, periods)) & (onset != cell.cohort)

    def untreated_through(self, cell: Cell, periods: int) -> int:
        """The cell's controls start after this period."""
        return (cell.later if self.uses_not_yet else periods - 1) + self.anticipation

    def anticipates(self, onset: Array, periods: int) -> Array:
        """Those who start after the last period, but so soon that they may react before it."""
        return (onset >= periods) & (onset != NEVER) & (onset < periods + self.anticipation)
