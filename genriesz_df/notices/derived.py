"""What a contrast, a ratio, a projection or a combination of results has to say of itself."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note


@dataclass(frozen=True)
class OnLogScale(Note):
    def __str__(self) -> str:
        return (
            "A ratio's intervals and tests are made on the log scale, and the null is no effect: a ratio of 1, or 0 "
            "percent. The standard error is in the estimate's own units, by the delta method."
        )


@dataclass(frozen=True)
class MeanNearZero(Caution):
    arm: str
    bound: float

    def __str__(self) -> str:
        return (
            f"The mean with {self.arm} is within two standard errors of {self.bound:g}, so the ratio's interval is "
            "not reliable. Report the difference too."
        )


@dataclass(frozen=True)
class LinearProjection(Note):
    terms: str

    def __str__(self) -> str:
        return (
            f"The conditional effect was projected on {self.terms} by least squares, in the estimand's population. The "
            "slopes describe where the effect is larger, and are not effects of the moderators."
        )


@dataclass(frozen=True)
class ModeratorsOutsideTerms(Note):
    terms: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The formula's terms do not span {listed(self.terms, quote=False)}. If the outcome model misses how the "
            "effect varies there, the projection rests on the weights alone. To keep it doubly robust, add those "
            "terms to the formula."
        )


@dataclass(frozen=True)
class PredictedOutsideRange(Caution):
    moderator: str
    low: float
    high: float
    rows: int

    def __str__(self) -> str:
        return (
            f"{self.moderator} lies outside its range in the fit ({self.low:g} to {self.high:g}) on "
            f"{counted(self.rows, 'row')}, where the prediction rests on the form of the terms alone."
        )


@dataclass(frozen=True)
class WeakTakeUpSomewhere(Caution):
    effect: str
    statistic: float

    def __str__(self) -> str:
        return (
            f"For {self.effect}, the instrument is weak at some values of the moderators (F = {self.statistic:.1f}), "
            "so the intervals are not reliable. Use fewer moderators, or coarser ones."
        )


@dataclass(frozen=True)
class ThinSubgroup(Caution):
    subgroup: str
    arm: str
    count: int
    what: str

    @property
    def subject(self) -> Hashable:
        return self.what

    def __str__(self) -> str:
        return (
            f"{self.subgroup} has only {counted(self.count, self.what)} with {self.arm}, so its interval may be too "
            "narrow. Use fewer, larger groups."
        )


@dataclass(frozen=True)
class FramesNotCompared(Caution):
    first: str
    other: str

    def __str__(self) -> str:
        return (
            f"The results {self.first!r} and {self.other!r} share no outcome or treatment, so only their index shows "
            "that they come from the same rows. Pass data= to have that checked."
        )


@dataclass(frozen=True)
class RankedByEarlierFolds(Note):
    folds: int
    training_rows: int

    def __str__(self) -> str:
        return (
            f"Each of {self.folds} folds is ranked by the outcome model trained on the earlier ones, and group 1 has "
            f"the lowest predicted effect. The first fold's {counted(self.training_rows, 'row')} only train, and are "
            "in no group. Another seed= gives other groups."
        )


@dataclass(frozen=True)
class TiesInRanking(Note):
    rows: int

    def __str__(self) -> str:
        return (
            f"{counted(self.rows, 'row')} had the same predicted effect as rows of another group, and were shared out "
            "at random. With few distinct covariates, by= or heterogeneity() says more."
        )
