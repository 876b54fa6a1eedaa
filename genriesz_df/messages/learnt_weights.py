"""Notices about weights that a learner or a classifier gave."""

from __future__ import annotations

from ..core.errors import counted
from ..core.notices import warning
from .weights import whose_weights


@warning(about="arm")
def too_few_to_learn(arm: str) -> str:
    whose = whose_weights(arm)
    return (
        f"{whose} are equal in some folds, and adjust for nothing there: too few rows, or clusters, were left "
        "to hold some out from the learner. Leave out riesz_method= for linear balance."
    )


@warning(about="arm")
def worse_than_equal_weights(arm: str, loss: float, equal_loss: float) -> str:
    whose = whose_weights(arm)
    return (
        f"{whose} have a held-out Riesz loss of {loss:.3g}, where equal weights have "
        f"{equal_loss:.3g}: the learner overfits, or overlap is poor. Compare diagnostics.riesz_loss with "
        "that of a smoother learner."
    )


@warning(about="arm")
def extreme_propensities(arm: str, rows: int, smallest: float, raised: int, raised_to: float) -> str:
    """Of the `rows`, `raised` had a probability below `raised_to`, which is one in the number of training rows."""
    raised_text = f" On {raised:,} it was raised to {raised_to:.2g}, one over the training rows."
    return (
        f"The classifier gives {arm} a probability near zero on {counted(rows, 'row')}, down to "
        f"{smallest:.2g}.{raised_text if raised else ''} Either overlap is poor, or it is overconfident: "
        "give it larger leaves or a stronger penalty, or wrap it in CalibratedClassifierCV."
    )


@warning()
def shifted_propensities(learner: str, arm: str, predicted: float, share: float) -> str:
    """On a fold's training rows, `arm` has a mean probability of `predicted`, and a `share` of the weight."""
    return (
        f"riesz_method={learner} gives {arm} a mean probability of {predicted:.2f} on its own "
        f"training rows, where that arm's share is {share:.2f}. So the weights stand for another population, "
        "and only the outcome model corrects that. Leave out class_weight= and any resampling of the classes, or "
        "wrap it in CalibratedClassifierCV."
    )


@warning()
def rests_on_outcome_formula(keyword: str) -> str:
    return (
        f"The weights of {keyword} are shrunk, so they remove only part of the bias of a wrong outcome "
        "formula, and the standard error does not count the rest. Leave out outcome_model= for a stack of learners."
    )


@warning()
def propensity_ignores_weights(learner: str) -> str:
    return (
        f"No sample_weight reaches riesz_method={learner}, so the propensity is the sample's and not the "
        "population's. Use a classifier that takes it, and under metadata routing requests it."
    )
