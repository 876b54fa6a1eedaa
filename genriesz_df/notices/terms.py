"""What a formula's terms, and the changes made to their columns, have to tell."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from .base import Caution


@dataclass(frozen=True)
class ComparedWithAbsentLabels(Caution):
    """`absent` and `levels` are lists as they are shown."""

    term: str
    column: str
    absent: str
    levels: str

    @property
    def subject(self) -> Hashable:
        return (self.term, self.column)

    def __str__(self) -> str:
        return (
            f"{self.term} compares {self.column!r} with {self.absent}, which it never holds: its values are "
            f"{self.levels}."
        )


@dataclass(frozen=True)
class DotTakesRowNumbers(Caution):
    """`spelling` is the column's name as a formula has it."""

    column: str
    spelling: str

    @property
    def subject(self) -> Hashable:
        return self.column

    def __str__(self) -> str:
        return (
            f"'.' takes {self.column!r} as a covariate, and it seems only to number the rows. To leave it out, write "
            f"'. - {self.spelling}'."
        )


@dataclass(frozen=True)
class CoefficientsDependOnOtherRows(Caution):
    def __str__(self) -> str:
        return (
            "m's coefficients depend on other rows, as with df.d / df.d.mean(). The standard error treats them as "
            "known; grr.att accounts for the estimated share of the treated."
        )


@dataclass(frozen=True)
class ChangesDependOnOtherRows(Caution):
    def __str__(self) -> str:
        return (
            "The changed rows depend on other rows, as with df.price.median(), or on chance. They are computed on the "
            "rows used, within each by= group, and the standard error treats them as known."
        )


@dataclass(frozen=True)
class ChangedBeyondRange(Caution):
    column: str
    share: float

    @property
    def subject(self) -> Hashable:
        return self.column

    def __str__(self) -> str:
        return (
            f"The changed {self.column} lies outside its observed range on {self.share:.0%} of the rows, where the "
            "estimate rests on the model's form alone."
        )
