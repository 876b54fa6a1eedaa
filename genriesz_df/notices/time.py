"""How a time column and a cohort column were read."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note


@dataclass(frozen=True)
class EventTimeOnCalendar(Note):
    """`gaps` holds the periods on either side of each run of missing waves."""

    length: float
    unit: str
    gaps: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        step = f"{self.unit}s" if self.length == 1 else f"steps of {self.length:.4g} {self.unit}s"
        if not self.gaps:
            return f"Event time counts {step}."
        gaps = listed((f"between {before} and {after}" for before, after in self.gaps), 3, False, "; ")
        return f"Event time counts {step}, including those that the data lack ({gaps})."


@dataclass(frozen=True)
class EventTimeCountsWaves(Note):
    def __str__(self) -> str:
        return "Event time counts the periods that the data have."


@dataclass(frozen=True)
class UnevenDates(Caution):
    def __str__(self) -> str:
        return (
            "The dates are unevenly spaced, and event time counts the periods that the data have, so one event time "
            "may pool different horizons. For elapsed time, make time= a number, such as the year."
        )


@dataclass(frozen=True)
class UnevenNumbers(Caution):
    periods: tuple[float, ...]

    def __str__(self) -> str:
        return (
            f"The periods are unevenly spaced ({listed(self.periods, most=8)}), and event time is their difference. "
            "If they are codes for consecutive periods, such as 202012 and 202101, number them or make them dates."
        )


@dataclass(frozen=True)
class DoubtfulWeeks(Caution):
    years: tuple[int, ...]

    def __str__(self) -> str:
        return (
            f"Event time counts 52 weeks in {listed(self.years)}, where the data have no week 53. If these are ISO "
            "weeks, that wave is missing and later event times are too small: make time= each week's first day."
        )


@dataclass(frozen=True)
class TwoDigitYears(Caution):
    column: str
    first: float
    last: float

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return (
            f"time={self.column!r} is taken to run from {self.first:g} to {self.last:g}. If those are two-digit years "
            "on both sides of 2000, that order is wrong: write them with four digits."
        )


@dataclass(frozen=True)
class CohortBetweenPeriods(Caution):
    column: str
    values: tuple[str, ...]

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return (
            f"cohort={self.column!r} lies between two periods at {listed(self.values, quote=False)}. Those units join "
            "the cohort of the next period, from which their event time counts."
        )


@dataclass(frozen=True)
class MissingCohort(Note):
    column: str
    units: int
    member: str = "unit"

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return f"{self.column} is missing for {counted(self.units, self.member)}, read as never treated."


@dataclass(frozen=True)
class ZeroCohort(Note):
    column: str
    means_never: bool

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        reading = "never treated" if self.means_never else "first treated in period 0"
        return (
            f"0 is one of the periods, and {self.column}=0 is read as {reading}. A missing cohort always means never."
        )


@dataclass(frozen=True)
class ZeroCohortMayMeanNever(Caution):
    """No other value of the column marks the never treated."""

    column: str

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return str(ZeroCohort(self.column, means_never=False))
