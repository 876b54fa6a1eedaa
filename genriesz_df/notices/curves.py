"""What a dose-response curve or a quantile effect rests on."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution, Note


def _numbers(values: tuple[float, ...], digits: int = 10) -> str:
    return listed([f"{value:.{digits}g}" for value in values], most=8, quote=False)


@dataclass(frozen=True)
class SplineAdded(Note):
    treatment: str
    knots: tuple[float, ...]

    def __str__(self) -> str:
        return (
            f"No term bends {self.treatment}, so a natural cubic spline does, with knots at {_numbers(self.knots, 4)}. "
            f"For another shape, add a term such as bs({self.treatment}, df=6)."
        )


@dataclass(frozen=True)
class CurveWithinSpan(Note):
    def __str__(self) -> str:
        return (
            "Each row is a mean outcome, not an effect, and its p-value tests a mean of zero. The intervals hold if "
            "the terms span the outcome's regression: a curve is not doubly robust."
        )


@dataclass(frozen=True)
class CurveFromLearner(Caution):
    learner: str

    def __str__(self) -> str:
        return (
            f"The curve's intervals hold only within the span of the terms. They leave out the bias and the noise of "
            f"{self.learner} beyond that span, so they may be too narrow. For inference, bend the treatment with terms."
        )


@dataclass(frozen=True)
class ThinSupport(Caution):
    column: str
    levels: tuple[float, ...]

    def __str__(self) -> str:
        return (
            f"Few rows have {self.column} near {_numbers(self.levels)}, so the curve there is the model's "
            "extrapolation. Choose at= where the data lie."
        )


@dataclass(frozen=True)
class LevelsOutOfReach(Caution):
    column: str
    levels: tuple[float, ...]
    share: float

    def __str__(self) -> str:
        return (
            f"Given their covariates, up to {self.share:.0%} of the rows are never seen with {self.column} near "
            f"{_numbers(self.levels)}, so the curve there is the model's extrapolation. Choose at= nearer the centre."
        )


@dataclass(frozen=True)
class MassPoint(Caution):
    outcome: str
    arm: str
    quantiles: tuple[float, ...]
    value: float
    share: float

    @property
    def subject(self) -> Hashable:
        return self.arm

    def __str__(self) -> str:
        return (
            f"With {self.arm}, {self.outcome} has a mass point at q={_numbers(self.quantiles)}: {self.share:.1%} of "
            f"the weight is on {self.value:g} alone. A quantile's standard error needs a density, so it does not hold "
            f"there. Use other quantiles, or the effect on I({self.outcome} <= {self.value:g})."
        )


@dataclass(frozen=True)
class ExtremeQuantiles(Caution):
    arm: str
    quantiles: tuple[float, ...]
    rows: int

    @property
    def subject(self) -> Hashable:
        return self.arm

    def __str__(self) -> str:
        return (
            f"With {self.arm}, fewer than {self.rows} effective rows lie beyond q={_numbers(self.quantiles)}, so the "
            "interval there may be too narrow. Use quantiles nearer the median."
        )


@dataclass(frozen=True)
class UnsettledQuantiles(Caution):
    quantiles: tuple[float, ...]

    def __str__(self) -> str:
        return (
            f"At q={_numbers(self.quantiles)}, the outcome model and the weights disagree too much for the search for "
            "the quantile to settle. Check the balance, or use outcome_model='linear' with exact balance."
        )


@dataclass(frozen=True)
class QuantilesOfArms(Note):
    def __str__(self) -> str:
        return "Each effect is a difference between the arms' quantiles, and not a quantile of individual effects."
