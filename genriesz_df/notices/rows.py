"""Rows that were dropped, and columns that may not be what their names say."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution


def gaps_by_column(by_column: tuple[tuple[str, int], ...]) -> str:
    """The columns with most gaps, and the count of each."""
    ranked = sorted(by_column, key=lambda item: -item[1])
    return listed([f"{name}: {rows:,}" for name, rows in ranked], most=8, quote=False)


@dataclass(frozen=True, kw_only=True)
class DroppedRowsCaution(Caution):
    """With `has_target`, the population lies outside the data, and dropping rows does not change it."""

    reweighting_helps: bool = False
    has_target: bool = False

    def _way_out(self, indicator_helps: bool) -> str:
        if self.has_target:
            return "The complete rows are weighted to the target."
        advice = " missing='indicator' keeps those that lack only covariates." * indicator_helps
        advice += " missing='reweight' keeps those that lack only the outcome." * self.reweighting_helps
        return f"The estimate is for the complete rows.{advice}"


@dataclass(frozen=True)
class ManyRowsDropped(DroppedRowsCaution):
    dropped: int
    rows: int
    by_column: tuple[tuple[str, int], ...]
    indicator_helps: bool

    def __str__(self) -> str:
        return (
            f"{self.dropped:,} of {self.rows:,} rows ({self.dropped / self.rows:.0%}) were dropped for "
            f"missing values ({gaps_by_column(self.by_column)}). {self._way_out(self.indicator_helps)}"
        )


@dataclass(frozen=True)
class RowsDroppedUnevenly(DroppedRowsCaution):
    share_by_arm: tuple[tuple[str, float], ...]
    indicator_helps: bool

    def __str__(self) -> str:
        shares = ", ".join(f"{share:.0%} of {arm}" for arm, share in self.share_by_arm)
        way_out = self._way_out(self.indicator_helps)
        return f"Rows dropped for missing values fall unevenly on the arms: {shares}. {way_out}"


@dataclass(frozen=True)
class UnrecordedInPeriod(Caution):
    """A covariate of repeated cross-sections is `missing` on nearly all the `rows` of a period."""

    column: str
    period: str
    missing: int
    rows: int

    @property
    def subject(self) -> str:
        return self.column

    def __str__(self) -> str:
        return (
            f"{self.column} is missing on {self.missing:,} of the {self.rows:,} rows with {self.period}, so the "
            "periods cannot be balanced on it. Take it out of the terms: repeated cross-sections need a covariate in "
            "both periods."
        )


@dataclass(frozen=True)
class ShiftedColumns(Caution):
    """The last column is empty and the index holds data. Both are given as the user would type them."""

    column: str
    index_value: str

    def __str__(self) -> str:
        return (
            f"The last column, {self.column}, is empty, and the index holds values such as {self.index_value}. If "
            "the file's rows end in a separator, every column has the wrong name: use read_csv(..., index_col=False)."
        )


@dataclass(frozen=True)
class HeldFunctionOfTreatment(Caution):
    term: str
    treatment: str

    @property
    def subject(self) -> str:
        return self.term

    def __str__(self) -> str:
        return (
            f"The term {self.term} looks like a function of the treatment {self.treatment}, but it is held "
            f"fixed while that moves. If it is one, write it in the formula, as in I({self.treatment}**2)."
        )
