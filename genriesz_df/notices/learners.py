"""Notices about the user's own outcome learner."""

from __future__ import annotations

from dataclasses import dataclass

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
