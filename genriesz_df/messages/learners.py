"""Notices about an outcome learner."""

from __future__ import annotations

from ..core.errors import counted
from ..core.notices import warning


@warning()
def takes_no_weights(learner: str) -> str:
    return f"{learner} takes no sample_weight, so the outcome model alone ignores the sampling weights."


@warning()
def weights_not_requested(learner: str) -> str:
    return (
        f"Metadata routing sends no sample_weight to {learner}, so the outcome model alone ignores the "
        "sampling weights. Call set_fit_request(sample_weight=True) on it."
    )


@warning()
def predicts_like_labels(learner: str) -> str:
    return (
        f"outcome_model={learner} holds a classifier and predicts only 0 and 1. If those are labels, they "
        "were taken for probabilities: give it a predict_proba method."
    )


@warning()
def wild_predictions(rows: int, widths: float) -> str:
    """`widths` is the farthest distance from the outcome's range, in widths of that range."""
    return (
        f"On {counted(rows, 'row')}, the outcome model predicts far outside the outcome's range, by up to "
        f"{widths:,.1f} times its width, which can swamp the estimate. A covariate may have an outlier or a "
        "code such as 9999 there: find the rows in result.nuisances, and mend or transform that covariate."
    )
