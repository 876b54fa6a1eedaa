"""What was left out, or left to the outcome model, because the arms do not overlap."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note, Notice
from .merging import InParts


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
class Extrapolated(Caution):
    """`rows` and `share` are of the target. Unless the count `is_complete`, there may be more.

    `column` is the one with the largest SMD after weighting. `borrowed` are the terms that an arm takes from others.
    """

    terms: tuple[str, ...]
    rows: int
    share: float
    is_complete: bool
    column: str
    smd: float
    borrowed: tuple[str, ...]
    has_outcome_model: bool

    def __str__(self) -> str:
        on = f" on {listed(self.terms, 8, quote=False)}" if self.terms else ""
        if self.rows:
            least = "" if self.is_complete else "at least "
            cause = (
                f"The arms do not overlap{on}: an arm cannot reach {least}{counted(self.rows, 'row')} "
                f"({percent(self.share)} of the target)."
            )
        elif self.is_complete:
            cause = f"The whole sample can be balanced{on}, but a training fold cannot."
        else:
            cause = f"No weights can balance the arms exactly{on}."
        left = f"The largest imbalance left is an SMD of {self.smd:.2g}, in {self.column}."
        if not self.has_outcome_model:
            return f"{cause} The population is kept. {left} An analysis with these weights must adjust for it."
        borrowed = f" {CoefficientsBorrowed(self.borrowed)}" if self.borrowed else ""
        return (
            f"{cause} The population is kept, and the outcome model extrapolates, so the estimate rests on its form "
            f"there. {left}{borrowed}"
        )


@dataclass(frozen=True)
class CoefficientsBorrowed(Caution):
    terms: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"What an arm's rows cannot tell about {listed(self.terms, quote=False)}, its outcome model takes from "
            "the other arms."
        )


def has_extrapolated(notices: Iterable[Notice]) -> bool:
    """Also in some of the groups or cells."""
    return any(
        has_extrapolated([one.notice]) if isinstance(one, InParts) else isinstance(one, Extrapolated) for one in notices
    )


def percent(share: float) -> str:
    """With enough digits to tell a small share from zero, and from 1%."""
    return f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%"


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
