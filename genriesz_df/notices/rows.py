"""Rows that were dropped, and columns that may not be what their names say."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution


def gaps_by_column(by_column: tuple[tuple[str, int], ...]) -> str:
    """The columns with most gaps, and the count of each."""
    ranked = sorted(by_column, key=lambda item: -item[1])
    return listed([f"{name}: {rows:,}" for name, rows in ranked], most=8, quote=False)


def _way_out(indicator_helps: bool) -> str:
    advice = " missing='indicator' keeps those that lack only covariates." if indicator_helps else ""
    return f"The estimate is for the complete rows.{advice}"


@dataclass(frozen=True)
class ManyRowsDropped(Caution):
    dropped: int
    rows: int
    by_column: tuple[tuple[str, int], ...]
    indicator_helps: bool

    def __str__(self) -> str:
        return (
            f"{self.dropped:,} of {self.rows:,} rows ({self.dropped / self.rows:.0%}) were dropped for "
            f"missing values ({gaps_by_column(self.by_column)}). {_way_out(self.indicator_helps)}"
        )


@dataclass(frozen=True)
class RowsDroppedUnevenly(Caution):
    share_by_arm: tuple[tuple[str, float], ...]
    indicator_helps: bool

    def __str__(self) -> str:
        shares = ", ".join(f"{share:.0%} of {arm}" for arm, share in self.share_by_arm)
        return f"Rows dropped for missing values fall unevenly on the arms: {shares}. {_way_out(self.indicator_helps)}"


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
