"""What the fitted weights look like."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note

_SPREADING = {
    "trim": "a tighter trim=",
    "max_smd": "a looser max_smd=",
    "riesz_lam": "a larger riesz_lam=",
    "neighbors": "a larger neighbors=",
}


@dataclass(frozen=True)
class BalanceOfKnownRows(Caution):
    term: str
    missing: int

    def __str__(self) -> str:
        return f"{self.term} is missing on {counted(self.missing, 'row')}; its balance is for the others."


@dataclass(frozen=True)
class AboutArm(Caution):
    """`arm` is empty for an estimand without arms."""

    arm: str

    @property
    def subject(self) -> str:
        return self.arm

    @property
    def whose(self) -> str:
        return f"The weights of {self.arm}" if self.arm else "The weights"


@dataclass(frozen=True)
class ConcentratedWeights(AboutArm):
    """`sampling_ess` is the effective size under the sampling weights alone.

    `keywords` are those that can spread the weights in this call.
    """

    rows: int
    ess: float
    sampling_ess: float
    largest_share: float
    keywords: tuple[str, ...]

    def __str__(self) -> str:
        before = f" ({self.sampling_ess:.1f} under the sampling weights alone)" * (self.sampling_ess < 0.9 * self.rows)
        ways = " or ".join(_SPREADING[keyword] for keyword in self.keywords)
        advice = f" {ways[0].upper()}{ways[1:]} spreads them." if ways else ""
        return (
            f"{self.whose} rest on few rows: the effective sample size is {self.ess:.1f} of {self.rows:,}{before}, and "
            f"one row carries {self.largest_share:.0%}. Overlap is poor, and the standard error may be too small."
            f"{advice}"
        )


@dataclass(frozen=True)
class UnevenSamplingWeights(AboutArm):
    rows: int
    sampling_ess: float
    largest_share: float

    def __str__(self) -> str:
        rows = counted(self.rows, "row") + (f" with {self.arm}" if self.arm else "")
        return (
            f"The sampling weights are so uneven that the {rows} count as {self.sampling_ess:.1f}, and one row carries "
            f"{self.largest_share:.0%}. The standard error may be too small."
        )


@dataclass(frozen=True)
class NegativeWeights(AboutArm):
    rows: int
    share: float

    def __str__(self) -> str:
        return (
            f"{self.whose} are negative on {counted(self.rows, 'row')}, by {self.share:.0%} of their total, so the "
            "estimate extrapolates. generator='ukl' keeps weights positive."
        )


@dataclass(frozen=True)
class ClippedWeights(Note):
    rows: int

    def __str__(self) -> str:
        return f"On {counted(self.rows, 'held-out row')}, the weight was clipped to the range of its training fold."


@dataclass(frozen=True)
class ClippedInTMLE(Note):
    rows: int

    def __str__(self) -> str:
        return (
            f"For TMLE alone, a counterfactual weight was clipped to its fitted range on {counted(self.rows, 'row')}."
        )


@dataclass(frozen=True)
class Unbalanced(Caution):
    column: str
    smd: float

    def __str__(self) -> str:
        return (
            f"The weights leave {self.column} unbalanced, with an SMD of {self.smd:.2f}, so the estimate leans on the "
            "outcome model. Overlap may be poor: see balance(), and consider trim= or another estimand."
        )


@dataclass(frozen=True)
class EqualByConstruction(Note):
    includes_regression: bool

    def __str__(self) -> str:
        equal = "RA, RW and ARW" if self.includes_regression else "RW and ARW"
        return f"{equal} are equal by construction: the weights balance exactly the terms of the linear outcome model."


@dataclass(frozen=True)
class ArmsMatchEachOther(Note):
    def __str__(self) -> str:
        return "On terms that are not interacted, the arms match each other, and not necessarily the whole sample."


@dataclass(frozen=True)
class SameAsOLS(Note):
    def __str__(self) -> str:
        return "This is the OLS coefficient: where effects vary, a differently weighted effect than the ATE."


@dataclass(frozen=True)
class RatioRowsDropped(Caution):
    rows: int
    by_column: str

    def __str__(self) -> str:
        return f"{counted(self.rows, 'row')} with missing values were left out ({self.by_column})."


@dataclass(frozen=True)
class RatioColumnsDropped(Caution):
    columns: tuple[str, ...]

    def __str__(self) -> str:
        return f"Dropped as constant or collinear: {listed(self.columns, quote=False)}."


@dataclass(frozen=True)
class RatioClipped(Caution):
    rows: int

    def __str__(self) -> str:
        return (
            f"On {counted(self.rows, 'row')}, the ratio was clipped to the range that it has on the denominator's rows."
        )


@dataclass(frozen=True)
class RatioUnbalanced(Caution):
    column: str
    smd: float

    def __str__(self) -> str:
        return (
            f"The ratio leaves {self.column} unbalanced: its weighted mean in the denominator is {self.smd:.2f} "
            "standard deviations from the numerator's. Try a smaller riesz_lam=, or another basis."
        )
