"""What was left out, or left to the outcome model, because the arms do not overlap."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note


@dataclass(frozen=True)
class Restriction:
    """`keyword` left out `what`. `by_arm` counts those rows, and `rows` all that there were."""

    keyword: str
    what: str
    by_arm: tuple[tuple[str, int], ...]
    rows: int

    def __str__(self) -> str:
        lost = sum(count for _, count in self.by_arm)
        by_arm = ", ".join(f"{count:,} with {arm}" for arm, count in self.by_arm)
        return f"{self.keyword} left out {self.what}: {lost:,} of {self.rows:,} rows ({by_arm})."


@dataclass(frozen=True)
class PopulationNarrowed(Caution):
    restriction: Restriction
    remaining: float

    @property
    def subject(self) -> str:
        return self.restriction.keyword

    def __str__(self) -> str:
        return f"{self.restriction} The effect is now for the remaining {self.remaining:.1%} of the target population."


@dataclass(frozen=True)
class PopulationKept(Note):
    restriction: Restriction

    @property
    def subject(self) -> str:
        return self.restriction.keyword

    def __str__(self) -> str:
        return f"{self.restriction} The target population is unchanged."


@dataclass(frozen=True)
class NothingTrimmed(Note):
    bounds: tuple[float, float]

    def __str__(self) -> str:
        return f"trim={self.bounds} left out no rows."


@dataclass(frozen=True)
class GroupsLeftOut(Caution):
    """`cause` is that of the first."""

    groups: tuple[str, ...]
    cause: str

    def __str__(self) -> str:
        if len(self.groups) == 1:
            return f"overlap='drop' left out the group {self.groups[0]}. {self.cause}"
        return (
            f"overlap='drop' left out {len(self.groups):,} groups ({listed(self.groups, quote=False)}). In the first: "
            f"{self.cause}"
        )


@dataclass(frozen=True)
class CellsLeftOut(Caution):
    """`cause` is that of the first."""

    cells: tuple[str, ...]
    out_of: int
    cause: str

    def __str__(self) -> str:
        if len(self.cells) == 1:
            return f"overlap='drop' left out the cell {self.cells[0]}, and the aggregates do without it. {self.cause}"
        return (
            f"overlap='drop' left out {len(self.cells):,} of {counted(self.out_of, 'cell')} "
            f"({listed(self.cells, 3, quote=False, separator='; ')}), and the aggregates do without them. In the "
            f"first: {self.cause}"
        )


@dataclass(frozen=True)
class RegressionAlone(Caution):
    terms: tuple[str, ...]

    def __str__(self) -> str:
        on = f" on {listed(self.terms, quote=False)}" if self.terms else ""
        return (
            f"No weights can balance the arms{on}, so RA extrapolates: it rests on the outcome model's form alone. The "
            "other estimators need weights, and are not reported."
        )


@dataclass(frozen=True)
class UnrecordedInGroup(Caution):
    column: str

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return (
            f"{self.column} is missing on all of a group's rows, so missing='indicator' leaves it out of that group's "
            "fit, and its balance there means nothing."
        )
