"""What a difference in differences compared, and the units, cells and covariates that it had to do without."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note


@dataclass(frozen=True)
class ChangeBetweenColumns(Note):
    before: str
    after: str

    def __str__(self) -> str:
        return f"The outcome is the change from {self.before} to {self.after}."


@dataclass(frozen=True)
class ChangeBetweenPeriods(Note):
    first: str
    last: str

    def __str__(self) -> str:
        return (
            f"The outcome is each unit's change from {self.first} to {self.last}; covariates are those of {self.first}."
        )


@dataclass(frozen=True)
class UntransformedBaseline(Caution):
    before: str
    after: str

    @property
    def subject(self) -> str:
        return self.before

    def __str__(self) -> str:
        return (
            f"The outcome is {self.after}, and {self.before} is subtracted as it stands. If it needs the same "
            "transformation, write that in pre= too."
        )


@dataclass(frozen=True)
class UnitsLeftOut(Caution):
    """`units` holds their labels as the user would type them."""

    reason: str
    units: tuple[str, ...]

    @property
    def subject(self) -> str:
        return self.reason

    def __str__(self) -> str:
        return f"Left out {counted(len(self.units), 'unit')} {self.reason} ({listed(self.units, 3, quote=False)})."


@dataclass(frozen=True)
class EarlyControls(Note):
    units: int

    def __str__(self) -> str:
        return (
            f"Treatment starts just after the last period for {counted(self.units, 'unit')}, used as controls only "
            "until they may anticipate it."
        )


@dataclass(frozen=True)
class UnknownStart(Caution):
    treatment: str
    units: int

    @property
    def subject(self) -> str:
        return self.treatment

    def __str__(self) -> str:
        return (
            f"For {counted(self.units, 'unit')}, {self.treatment} is not seen in the period before it is first on, so "
            "treatment may have started earlier. The first period seen treated was taken; cohort= gives the true one."
        )


@dataclass(frozen=True)
class EmptyCells(Caution):
    cells: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"Left out for want of treated or control units: {counted(len(self.cells), 'cell')} "
            f"({listed(self.cells, 3, False, '; ')})."
        )


@dataclass(frozen=True)
class UnrecordedCovariate(Caution):
    """`periods` are those that the `cells` read their covariates in."""

    column: str
    periods: tuple[str, ...]
    cells: int

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return (
            f"{self.column} is missing for every unit of {counted(self.cells, 'cell')}, whose covariates are read in "
            f"{listed(self.periods, quote=False)}. Those effects are not adjusted for it, and its balance there means "
            "nothing. If it is fixed over time, copy it to each of a unit's rows, as with "
            f"data.groupby(unit)[{self.column!r}].transform('first')."
        )


@dataclass(frozen=True)
class LostComparisons(Note):
    lost: int
    comparisons: int
    rows_by_column: str

    def __str__(self) -> str:
        return (
            f"{self.lost:,} of {self.comparisons:,} comparisons of a unit in two periods were left out, because the "
            f"earlier row has a missing value (rows by column: {self.rows_by_column})."
        )


@dataclass(frozen=True)
class ManyLostComparisons(Caution):
    lost: int
    comparisons: int
    rows_by_column: str

    def __str__(self) -> str:
        return str(LostComparisons(self.lost, self.comparisons, self.rows_by_column))


@dataclass(frozen=True)
class StrandedUnits(Caution):
    """`units` holds their labels as the user would type them."""

    units: tuple[str, ...]
    treated: int
    rows_by_column: str

    def __str__(self) -> str:
        gaps = f" Their missing values, from that period on: {self.rows_by_column}." if self.rows_by_column else ""
        return (
            f"{len(self.units):,} of {counted(self.treated, 'treated unit')} ({listed(self.units, 3, quote=False)}) "
            "enter no effect after treatment, which needs a complete row in the base period and an outcome once "
            f"treated. The effects are for the others.{gaps}"
        )


@dataclass(frozen=True)
class FilledGaps(Note):
    """What missing='indicator' did to a covariate."""

    column: str
    rows: int
    is_categorical: bool

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        filling = "a level of their own" if self.is_categorical else "its mean, beside a dummy"
        return f"The gaps in {self.column} ({counted(self.rows, 'row')}) were filled with {filling}."
