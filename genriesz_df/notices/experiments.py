"""What there is to tell of randomisation tests, baseline tables and instruments."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed, shown
from ..core.limits import COUNTED_DOSES
from .base import Caution, Note


@dataclass(frozen=True)
class UndefinedDraws(Caution):
    effects: tuple[str, ...]
    most: int
    draws: int

    def __str__(self) -> str:
        return (
            f"Up to {self.most:,} of {self.draws:,} assignments leave {listed(self.effects, quote=False)} without "
            "treated units or controls in its periods. The p-value is among the others, counted in 'draws'."
        )


@dataclass(frozen=True)
class ClustersNearlyWhole(Caution):
    name: str
    mixed: int
    clusters: int

    def __str__(self) -> str:
        return (
            f"The treatment varies within only {self.mixed:,} of the {self.clusters:,} clusters of {self.name}, far "
            "fewer than by chance. It was redrawn without regard to them, so the p-value may be too small. If "
            "clusters were assigned whole, give the treatment that each was assigned."
        )


@dataclass(frozen=True)
class NoDifference(Caution):
    term: str
    cause: str

    def __str__(self) -> str:
        return f"The table has no difference for {self.term}. {self.cause}"


@dataclass(frozen=True)
class AverageCausalResponse(Note):
    treatment: str
    values: int

    def __str__(self) -> str:
        values = f"{COUNTED_DOSES + 1} values or more" if self.values > COUNTED_DOSES else f"{self.values} values"
        return (
            f"{self.treatment} takes {values}, so the LATE is the average causal response: the effect of "
            "one more unit, averaged over the steps that the instrument makes people take."
        )


@dataclass(frozen=True)
class StrayTreatmentValue(Caution):
    treatment: str
    value: float

    def __str__(self) -> str:
        return (
            f"The treatment {self.treatment} takes the values 0, 1 and {shown(self.value)}, which are read as amounts. "
            f"If {shown(self.value)} means missing, replace it with np.nan."
        )


@dataclass(frozen=True)
class ComplierRowsDropped(Caution):
    rows: int

    def __str__(self) -> str:
        return (
            f"The compliers' means leave out {counted(self.rows, 'row')} of the fit, where a term is missing. Ask for "
            "each term alone to have it on all its own rows."
        )


@dataclass(frozen=True)
class ImpossibleComplierMean(Caution):
    term: str
    low: float
    high: float

    def __str__(self) -> str:
        return (
            f"The compliers' mean of {self.term} lies outside its values, which run from {self.low:g} to "
            f"{self.high:g}. Either it is noisy, or the instrument's arms differ in it. If it is not among the "
            "covariates or fixed effects, add it to balance them."
        )
