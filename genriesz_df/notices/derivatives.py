"""The step over which an average derivative is taken."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution, Note

_COARSE_STEP = (
    "The slope may be far off. Take a logarithm as the treatment, use outcome_model='linear', or ask "
    "grr.policy_effect for a finite change."
)


@dataclass(frozen=True)
class SkewedTreatment(Caution):
    column: str

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return f"{self.column} is so skewed that a learner's step spans much of the data. {_COARSE_STEP}"


@dataclass(frozen=True)
class BentWithinStep(Caution):
    terms: tuple[str, ...]

    @property
    def subject(self) -> tuple[str, ...]:
        return self.terms

    def __str__(self) -> str:
        return f"A learner's step is too wide for the bend of {listed(self.terms, quote=False)}. {_COARSE_STEP}"


@dataclass(frozen=True)
class LearnerStep(Note):
    """`step` is in the treatment's standard deviations."""

    step: float

    def __str__(self) -> str:
        return (
            "With a learner, the slope is a difference between the nearest observed values of the treatment that "
            f"lie at least {self.step} standard deviations to either side: of its logarithm, where that is less."
        )
