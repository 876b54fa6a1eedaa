"""Notices about weights that a learner or a classifier gave."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted
from .base import Caution
from .weights import AboutArm


@dataclass(frozen=True)
class TooFewToLearn(AboutArm):
    def __str__(self) -> str:
        return (
            f"{self.whose} are equal in some folds, and adjust for nothing there: too few rows, or clusters, were left "
            "to hold some out from the learner. Leave out riesz_method= for linear balance."
        )


@dataclass(frozen=True)
class WorseThanEqualWeights(AboutArm):
    loss: float
    equal_loss: float

    def __str__(self) -> str:
        return (
            f"{self.whose} have a held-out Riesz loss of {self.loss:.3g}, where equal weights have "
            f"{self.equal_loss:.3g}: the learner overfits, or overlap is poor. Compare diagnostics.riesz_loss with "
            "that of a smoother learner."
        )


@dataclass(frozen=True)
class ExtremePropensities(AboutArm):
    """Of the `rows`, `raised` had a probability below `raised_to`, which is one in the number of training rows."""

    rows: int
    smallest: float
    raised: int
    raised_to: float

    def __str__(self) -> str:
        raised = f" On {self.raised:,} it was raised to {self.raised_to:.2g}, one over the training rows."
        return (
            f"The classifier gives {self.arm} a probability near zero on {counted(self.rows, 'row')}, down to "
            f"{self.smallest:.2g}.{raised if self.raised else ''} Either overlap is poor, or it is overconfident: "
            "give it larger leaves or a stronger penalty, or wrap it in CalibratedClassifierCV."
        )


@dataclass(frozen=True)
class ShiftedPropensities(Caution):
    """On a fold's training rows, `arm` has a mean probability of `predicted`, and a `share` of the weight."""

    learner: str
    arm: str
    predicted: float
    share: float

    def __str__(self) -> str:
        return (
            f"riesz_method={self.learner} gives {self.arm} a mean probability of {self.predicted:.2f} on its own "
            f"training rows, where that arm's share is {self.share:.2f}. So the weights stand for another population, "
            "and only the outcome model corrects that. Leave out class_weight= and any resampling of the classes, or "
            "wrap it in CalibratedClassifierCV."
        )


@dataclass(frozen=True)
class RestsOnOutcomeFormula(Caution):
    keyword: str

    def __str__(self) -> str:
        return (
            f"The weights of {self.keyword} are shrunk, so they remove only part of the bias of a wrong outcome "
            "formula, and the standard error does not count the rest. Leave out outcome_model= for a stack of learners."
        )


@dataclass(frozen=True)
class PropensityIgnoresWeights(Caution):
    learner: str

    def __str__(self) -> str:
        return (
            f"No sample_weight reaches riesz_method={self.learner}, so the propensity is the sample's and not the "
            "population's. Use a classifier that takes it, and under metadata routing requests it."
        )
