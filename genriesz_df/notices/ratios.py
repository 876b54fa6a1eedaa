"""Notices about a density ratio that a learner gave."""

from __future__ import annotations

from dataclasses import dataclass

from .base import Caution


@dataclass(frozen=True)
class LearntRatioUnbalanced(Caution):
    learner: str
    column: str
    smd: float
    alpha: float

    def __str__(self) -> str:
        easier = "a larger alpha=" if self.alpha else "alpha=0.1"
        return (
            f"The ratio from {self.learner} leaves {self.column} unbalanced: on held-out rows, its weighted mean is "
            f"{self.smd:.2f} standard deviations from the numerator's. Try another learner. If the samples overlap "
            f"little, {easier} gives a ratio that is easier to learn."
        )


@dataclass(frozen=True)
class RatioFromTooFewRows(Caution):
    learner: str

    def __str__(self) -> str:
        return (
            f"There are too few rows to hold some out from {self.learner}, so in some folds the ratio is 1 "
            "everywhere. Leave out riesz_method=."
        )
