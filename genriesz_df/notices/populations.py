"""Target populations outside the data, outcomes that are reweighted for, and survey designs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note, Notice
from .rows import gaps_by_column


@dataclass(frozen=True)
class InTarget(Caution):
    """A warning about a column, as it is in the target's frame."""

    notice: Notice

    @property
    def subject(self) -> Hashable:
        return type(self.notice), self.notice.subject

    def __str__(self) -> str:
        return f"In target=: {self.notice}"


@dataclass(frozen=True)
class TargetRowsDropped(Caution):
    dropped: int
    rows: int
    by_column: tuple[tuple[str, int], ...]

    def __str__(self) -> str:
        return (
            f"{self.dropped:,} of the target's {self.rows:,} rows were dropped for missing values "
            f"({gaps_by_column(self.by_column)}). The estimate is for its complete rows."
        )


@dataclass(frozen=True)
class TargetIsSample(Note):
    """`weights` names the target's sampling weights, and is empty if it has none."""

    weights: str

    def __str__(self) -> str:
        weighted = f", weighted by {self.weights}" if self.weights else " of equally weighted rows"
        return (
            f"The target is a sample{weighted}, and its own noise is in the standard errors. The estimate holds there "
            "if the terms account for all that sets it apart from the data and bears on the estimate."
        )


@dataclass(frozen=True)
class TargetIsKnown(Note):
    def __str__(self) -> str:
        return (
            "The target's means are taken as known, so they add nothing to the standard errors. The estimate holds "
            "there if the terms account for all that sets it apart from the data and bears on the estimate."
        )


@dataclass(frozen=True)
class TargetNotClustered(Note):
    cluster: str

    def __str__(self) -> str:
        return f"The target's rows are not clustered by {self.cluster}: each counts as an independent draw."


@dataclass(frozen=True)
class FewTargetUnits(Caution):
    """`unit` is 'row' or 'cluster'."""

    count: int
    unit: str

    def __str__(self) -> str:
        return (
            f"The target has only {counted(self.count, self.unit)}, too few to measure its own noise, which the "
            "standard errors include. If it is a table of the population's cells, pass target_known=True."
        )


@dataclass(frozen=True)
class OutcomesReweighted(Note):
    by_arm: tuple[tuple[str, int, int], ...]  # an arm, its rows without the outcome, and all its rows

    def __str__(self) -> str:
        lacking = ", ".join(f"{lost:,} of {given:,} with {arm}" for arm, lost, given in self.by_arm)
        return (
            f"The outcome is missing for {lacking}. The other rows are weighted to stand for them, which holds if, "
            "given the arm and the terms, whether the outcome is missing does not depend on its value."
        )


@dataclass(frozen=True)
class NoiseLostInSurvey(Caution):
    """Levels of `effect` in which an arm has one row or cluster."""

    effect: str
    levels: int
    out_of: int
    unit: str

    @property
    def subject(self) -> str:
        return self.effect

    def __str__(self) -> str:
        return (
            f"In {self.levels:,} of {counted(self.out_of, 'level')} of {self.effect}, an arm has a single {self.unit}, "
            "whose noise a survey's standard error leaves out, so it is too small. Merge those levels, or leave out "
            "survey_strata=."
        )


@dataclass(frozen=True)
class LoneUnits(Caution):
    """Strata with one sampling unit."""

    column: str
    strata: tuple[str, ...]

    def __str__(self) -> str:
        count = "One stratum" if len(self.strata) == 1 else f"Each of {len(self.strata):,} strata"
        return (
            f"{count} of {self.column} ({listed(self.strata, quote=False)}) has only one sampling unit, so its "
            "variance cannot be estimated. The unit is compared with the overall mean instead, which errs on the wide "
            "side. Merge such a stratum with a similar one, and pass the whole survey, not a subset of its rows."
        )
