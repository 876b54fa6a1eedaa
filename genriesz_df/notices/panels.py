"""What a difference in differences compared, and the units, cells and covariates that it had to do without."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note


def _first_units(units: tuple[str, ...], count: int) -> str:
    return listed(units[:3], quote=False) + (f" and {count - 3:,} more" if count > 3 else "")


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
    """`units` holds their labels as the user would type them, but for `more` after the first few."""

    reason: str
    units: tuple[str, ...]
    more: int = 0

    @property
    def subject(self) -> str:
        return self.reason

    def __str__(self) -> str:
        count = len(self.units) + self.more
        return f"Left out {counted(count, 'unit')} {self.reason} ({_first_units(self.units, count)})."


@dataclass(frozen=True)
class RowsLeftOut(Caution):
    reason: str
    rows: int

    @property
    def subject(self) -> str:
        return self.reason

    def __str__(self) -> str:
        return f"Left out {counted(self.rows, 'row')} of cohorts {self.reason}."


@dataclass(frozen=True)
class UntreatedRows(Caution):
    """Of the `reached` rows, which by their cohort and eligibility should be treated, some are not."""

    treatment: str
    rows: int
    reached: int

    @property
    def subject(self) -> str:
        return self.treatment

    def __str__(self) -> str:
        return (
            f"{self.treatment} is off on {self.rows:,} of the {self.reached:,} rows that their cohort's treatment has "
            "reached. They count as treated, so the effect is that of the policy, whether or not it was taken up. If "
            "it was not meant for them, eligible= makes them a further comparison."
        )


@dataclass(frozen=True)
class CrossingUnits(Caution):
    """`units` holds their labels as the user would type them."""

    treatment: str
    units: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"In {counted(len(self.units), 'unit')} ({listed(self.units, 3, quote=False)}), {self.treatment} goes both "
            "above and below its initial value. Each is left out from the period in which it has done both, when its "
            "effect is neither that of more treatment nor that of less."
        )


@dataclass(frozen=True)
class FirstChanges(Note):
    treatment: str
    increases: int
    decreases: int

    def __str__(self) -> str:
        return (
            f"The first change in {self.treatment} is up in {counted(self.increases, 'unit')}, and down in "
            f"{self.decreases:,}, whose effects count with the sign reversed. An effect is that of the first change "
            f"and all that follow it, and is not per unit of {self.treatment}."
        )


@dataclass(frozen=True)
class ThinControls(Caution):
    cohorts: tuple[str, ...]
    cells: int

    def __str__(self) -> str:
        return (
            f"Some cohorts ({listed(self.cohorts, quote=False)}) were left out of the controls of "
            f"{counted(self.cells, 'cell')}. A triple difference compares with each cohort apart, which takes two "
            "independent observations among its eligible, and two among its ineligible."
        )


@dataclass(frozen=True)
class GroupsWithoutCells(Caution):
    groups: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"This aggregate leaves out {counted(len(self.groups), 'group')} with no cell to average "
            f"({'; '.join(self.groups)}). Check that window= and balanced= suit every group's cohorts."
        )


@dataclass(frozen=True)
class UnbalancedEvents(Caution):
    events: tuple[float, ...]

    def __str__(self) -> str:
        return (
            "Some of the cohorts that balanced= keeps have no cell at event time "
            f"{listed((f'{event:g}' for event in self.events), quote=False)}, so the cohorts still differ between "
            "event times. Leave those cohorts out of the data, or take a smaller balanced=."
        )


@dataclass(frozen=True)
class UnrecordedInCells(Caution):
    column: str
    cells: tuple[str, ...]

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return (
            f"{self.column} is missing on every row of {counted(len(self.cells), 'cell')} "
            f"({listed(self.cells, 3, False, '; ')}). Those effects are not adjusted for it, and its balance there "
            "means nothing."
        )


@dataclass(frozen=True)
class EarlyControls(Note):
    units: int
    member: str = "unit"

    def __str__(self) -> str:
        return (
            f"Treatment starts just after the last period for {counted(self.units, self.member)}, used as controls "
            "only until they may anticipate it."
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
    """`periods` are those that the `cells` read their covariates in. With `partly`, some of their units have it."""

    column: str
    periods: tuple[str, ...]
    cells: int
    partly: bool = False

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        who = "all or nearly all of a cohort, or of the controls, in" if self.partly else "every unit of"
        adjusted = "not fully adjusted" if self.partly else "not adjusted"
        return (
            f"{self.column} is missing for {who} {counted(self.cells, 'cell')}, whose covariates are read in "
            f"{listed(self.periods, quote=False)}. Those effects are {adjusted} for it, and its balance there means "
            f"{'little' if self.partly else 'nothing'}. If it is fixed over time, copy it to each of a unit's rows, as "
            f"with data.groupby(unit)[{self.column!r}].transform('first')."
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
    """`units` holds their labels as the user would type them, but for `more` after the first few."""

    units: tuple[str, ...]
    treated: int
    rows_by_column: str
    more: int = 0

    def __str__(self) -> str:
        gaps = f" Their missing values, from that period on: {self.rows_by_column}." if self.rows_by_column else ""
        count = len(self.units) + self.more
        return (
            f"{count:,} of {counted(self.treated, 'treated unit')} ({_first_units(self.units, count)}) "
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


@dataclass(frozen=True)
class RoundedDoses(Note):
    treatment: str
    values: int

    def __str__(self) -> str:
        return (
            f"{self.treatment} has {counted(self.values, 'value')} within rounding of another, taken as the same dose."
        )


@dataclass(frozen=True)
class LoneControl(Caution):
    """`unit` is 'unit' or 'cluster'."""

    cells: tuple[str, ...]
    unit: str

    def __str__(self) -> str:
        return (
            f"Left out {counted(len(self.cells), 'cell')} with a single control {self.unit}, whose noise cannot be "
            f"measured: {listed(self.cells, 3, quote=False, separator='; ')}. Averages are over the other switchers."
        )
