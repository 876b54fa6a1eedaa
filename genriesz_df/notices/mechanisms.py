"""What the parts of a decomposition or of a mediation mean."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution, Note


@dataclass(frozen=True)
class PartsOfGap(Note):
    control: str
    treated: str
    has_remainder: bool

    def __str__(self) -> str:
        remainder = " specification_error is what that linear model misses of the explained part."
        return (
            f"The explained part is how the mean with {self.control} would change under the covariates of those with "
            f"{self.treated}. Each term's part is its gap in means times its least-squares coefficient with "
            f"{self.control}.{remainder * self.has_remainder}"
        )


@dataclass(frozen=True)
class GapNarrowed(Caution):
    """Leaving out controls keeps an ATT's population, but moves their mean."""

    left_out: int
    rows: int

    def __str__(self) -> str:
        return (
            f"The gap and its parts are of the rows that remain after {self.left_out:,} of {self.rows:,} were left "
            "out for lack of overlap. That is not the raw gap in the data."
        )


@dataclass(frozen=True)
class MediationAssumes(Note):
    mediators: tuple[str, ...]
    control: str

    def __str__(self) -> str:
        return (
            f"The direct effect holds {listed(self.mediators, quote=False)} as with {self.control}, and the indirect "
            "effect is the rest. The split is causal only if the terms hold all that confounds the treatment, the "
            "mediators and the outcome, and the treatment affects no such confounder. Randomising the treatment does "
            "not ensure that."
        )
