"""The step over which an average derivative is taken."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import note, warning

_COARSE_STEP = (
    "The slope may be far off. Take a logarithm as the treatment, use outcome_model='linear', or ask "
    "grr.policy_effect for a finite change."
)


@warning(about="column")
def skewed_treatment(column: str) -> str:
    return f"{column} is so skewed that a learner's step spans much of the data. {_COARSE_STEP}"


@warning(about="terms")
def bent_within_step(terms: tuple[str, ...]) -> str:
    return f"A learner's step is too wide for the bend of {listed(terms, quote=False)}. {_COARSE_STEP}"


@note()
def learner_step(step: float) -> str:
    """`step` is in the treatment's standard deviations."""
    return (
        "With a learner, the slope is a difference between the nearest observed values of the treatment that "
        f"lie at least {step} standard deviations to either side: of its logarithm, where that is less."
    )
