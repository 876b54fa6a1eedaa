"""Notices about an outcome learner."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted
from .base import Caution


@dataclass(frozen=True)
class TakesNoWeights(Caution):
    learner: str

    def __str__(self) -> str:
        return f"{self.learner} takes no sample_weight, so the outcome model alone ignores the sampling weights."


@dataclass(frozen=True)
class WeightsNotRequested(Caution):
    learner: str

    def __str__(self) -> str:
        return (
            f"Metadata routing sends no sample_weight to {self.learner}, so the outcome model alone ignores the "
            "sampling weights. Call set_fit_request(sample_weight=True) on it."
        )


@dataclass(frozen=True)
class PredictsLikeLabels(Caution):
    learner: str

    def __str__(self) -> str:
        return (
            f"outcome_model={self.learner} holds a classifier and predicts only 0 and 1. If those are labels, they "
            "were taken for probabilities: give it a predict_proba method."
        )


@dataclass(frozen=True)
class WildPredictions(Caution):
    """`widths` is the farthest distance from the outcome's range, in widths of that range."""

    rows: int
    widths: float

    def __str__(self) -> str:
        return (
            f"On {counted(self.rows, 'row')}, the outcome model predicts far outside the outcome's range, by up to "
            f"{self.widths:,.1f} times its width, which can swamp the estimate. A covariate may have an outlier or a "
            "code such as 9999 there: find the rows in result.nuisances, and mend or transform that covariate."
        )
