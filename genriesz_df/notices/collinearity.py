"""Columns that the other terms explain, wholly or to the last digits."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, listed
from .base import Caution, Note

_CURE = "If a column is far from zero, centre it, as in I(center(year)**3)"


@dataclass(frozen=True)
class DroppedColumns(Note):
    columns: tuple[str, ...]

    def __str__(self) -> str:
        return f"Dropped as constant or collinear: {listed(self.columns, most=8, quote=False)}."


@dataclass(frozen=True)
class DroppedFeatures(Note):
    count: int

    def __str__(self) -> str:
        return f"Dropped as constant or collinear: {counted(self.count, 'feature')}; see diagnostics.dropped_terms."


@dataclass(frozen=True)
class LostToRounding(Caution):
    """Dropped columns that may not be exactly collinear."""

    columns: tuple[str, ...]

    @property
    def subject(self) -> tuple[str, ...]:
        return self.columns

    def __str__(self) -> str:
        return (
            f"{listed(self.columns, quote=False)} cannot be told from the other terms within rounding error, and was "
            f"dropped, though it may not be exactly collinear. {_CURE}. If the others do add up to it, take it out."
        )


@dataclass(frozen=True)
class BlurredByRounding(Caution):
    """Kept columns that differ from the other terms only in their last digits."""

    columns: tuple[str, ...]

    @property
    def subject(self) -> tuple[str, ...]:
        return self.columns

    def __str__(self) -> str:
        return (
            f"{listed(self.columns, quote=False)} differs from the other terms only in its last digits, so rounding "
            f"error may show in the estimate. {_CURE}."
        )


@dataclass(frozen=True)
class ShrunkAway(Caution):
    """Penalised columns that differ from the other terms by so little that the fit ignores it."""

    columns: tuple[str, ...]

    @property
    def subject(self) -> tuple[str, ...]:
        return self.columns

    def __str__(self) -> str:
        return (
            f"{listed(self.columns, quote=False)} is so nearly collinear with the other terms that the penalty shrinks "
            f"away what it adds to them. {_CURE}; write a small difference as a term, as in I(end - start)."
        )
