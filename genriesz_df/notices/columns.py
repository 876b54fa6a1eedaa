"""What the reading of a column has to tell."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

from ..core.errors import counted, listed
from .base import Caution


@dataclass(frozen=True)
class ColumnCaution(Caution):
    column: str

    @property
    def subject(self) -> Hashable:
        return self.column

    def joined(self, other: ColumnCaution) -> ColumnCaution:
        """One notice for this and for the same kind about other rows of the column."""
        return self


@dataclass(frozen=True)
class CodeReadAsNumbers(ColumnCaution):
    example: str

    def __str__(self) -> str:
        return (
            f"Column {self.column!r} is read as numbers, but text such as {self.example!r} looks like a code. If it "
            f"holds categories, write C({self.column})."
        )


@dataclass(frozen=True)
class RoundedLabels(ColumnCaution):
    dtype: str
    largest: float

    def __str__(self) -> str:
        return (
            f"Column {self.column!r} holds labels as {self.dtype}, which cannot tell numbers near {self.largest:.0f} "
            "apart, so some may have merged. Read it as text or as whole numbers, as with read_csv(..., dtype=str)."
        )


@dataclass(frozen=True)
class MarksReadAsMissing(ColumnCaution):
    marks: tuple[str, ...]
    rows: int

    def joined(self, other: ColumnCaution) -> ColumnCaution:
        assert isinstance(other, MarksReadAsMissing)
        return replace(self, marks=tuple(sorted({*self.marks, *other.marks})), rows=self.rows + other.rows)

    def __str__(self) -> str:
        return f"Column {self.column!r} holds {listed(self.marks)} on {counted(self.rows, 'row')}, read as missing."


@dataclass(frozen=True)
class LabelSpellsMissing(ColumnCaution):
    label: str

    def __str__(self) -> str:
        return (
            f"Column {self.column!r} has the label {self.label!r}, which counts as a value like any other. If it means "
            f"missing, use data.replace({self.label!r}, np.nan)."
        )


@dataclass(frozen=True)
class NearDuplicateLabels(ColumnCaution):
    labels: tuple[str, ...]

    def joined(self, other: ColumnCaution) -> ColumnCaution:
        assert isinstance(other, NearDuplicateLabels)
        labels = sorted({*self.labels, *other.labels}, key=lambda label: (label.strip().lower(), label))
        return replace(self, labels=tuple(labels))

    def __str__(self) -> str:
        return (
            f"Column {self.column!r} has labels that differ only by case or outer spaces, and they count as different: "
            f"{listed(self.labels, most=6)}. To merge them, use .str.strip().str.lower()."
        )
