"""The choice of models, and how their fits went."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution, Note

CROSS_FITTING_WAYS_OUT = (
    "Use cross_fit=False with the formula's terms or a Polynomial; or replace the categories by coarser ones, or by "
    "their means of the treatment and the covariates."
)


@dataclass(frozen=True)
class IdleFolds(Caution):
    def __str__(self) -> str:
        return "folds= alone does not turn on cross-fitting for a formula or a polynomial. Add cross_fit=True."


@dataclass(frozen=True)
class IdleGenerator(Caution):
    method: str

    def __str__(self) -> str:
        return f"generator= has no effect with {self.method}."


@dataclass(frozen=True)
class IdlePenalty(Caution):
    model: str
    order: float

    def __str__(self) -> str:
        return (
            f"{self.model}_penalty='l{self.order:g}' has no effect while λ is zero. Give {self.model}_lam= a number, "
            "or 'cv'."
        )


@dataclass(frozen=True)
class JudgedInSample(Caution):
    def __str__(self) -> str:
        return (
            "With cross_fit=False, a learner or a learnt basis is judged on the rows it was trained on, so the "
            "estimate may be biased and its standard error too small."
        )


@dataclass(frozen=True)
class BoundHoldsInTraining(Caution):
    def __str__(self) -> str:
        return "With cross-fitting, max_smd= holds in each training fold, and the held-out weights may exceed it."


@dataclass(frozen=True)
class UnseenCategories(Note):
    unseen: int
    rows: int
    terms: tuple[str, ...]
    is_clustered: bool

    def __str__(self) -> str:
        why = " Folds keep clusters whole, and so never learn a cluster's own effect." if self.is_clustered else ""
        return (
            f"{self.unseen:,} of {self.rows:,} rows are in a category of {listed(self.terms, quote=False)} that no "
            f"other fold has, so cross-fitting cannot adjust for it there.{why}"
        )


@dataclass(frozen=True)
class ManyUnseenCategories(Caution):
    fact: UnseenCategories

    def __str__(self) -> str:
        return f"{self.fact} The estimate may be biased. {CROSS_FITTING_WAYS_OUT}"


@dataclass(frozen=True)
class UnidentifiedOutcome(Caution):
    """`arm` is empty for a model of all the rows."""

    arm: str
    terms: tuple[str, ...]

    @property
    def subject(self) -> str:
        return self.arm

    def __str__(self) -> str:
        whose = f" of {self.arm}" if self.arm else ""
        return (
            f"The outcome model{whose} cannot estimate all of {listed(self.terms, quote=False) or 'the treatment'}: "
            "some values that it must predict for never occur in its rows. Those columns were given no effect; "
            "outcome_lam= shrinks them instead."
        )


@dataclass(frozen=True)
class SeparatedOutcome(Caution):
    link: str
    arm: str

    @property
    def subject(self) -> str:
        return self.arm

    def __str__(self) -> str:
        whose = f" of {self.arm}" if self.arm else ""
        return (
            f"The {self.link} outcome model{whose} predicts some rows perfectly (separation), so it extrapolates "
            "poorly. Prefer outcome_model='linear', or set outcome_lam=."
        )


@dataclass(frozen=True)
class NoTMLE(Caution):
    def __str__(self) -> str:
        return "TMLE's fluctuation did not converge, so TMLE is not reported."


@dataclass(frozen=True)
class TermsReadTreatment(Note):
    terms: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"Terms that read the treatment ({listed(self.terms, quote=False)}) enter as written and are not in the "
            "balance table. To balance a covariate in every arm, make it a term of its own."
        )
