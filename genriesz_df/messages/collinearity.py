"""Columns that the other terms explain, wholly or to the last digits."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import note, warning

_CURE = "If a column is far from zero, centre it, as in I(center(year)**3)"


@note()
def dropped_columns(columns: tuple[str, ...]) -> str:
    return f"Dropped as constant or collinear: {listed(columns, most=8, quote=False)}."


@note()
def dropped_features(count: int) -> str:
    return f"Dropped as constant or collinear: {counted(count, 'feature')}; see diagnostics.dropped_terms."


@warning(about="columns")
def lost_to_rounding(columns: tuple[str, ...]) -> str:
    """Dropped columns that may not be exactly collinear."""
    return (
        f"{listed(columns, quote=False)} cannot be told from the other terms within rounding error, and was "
        f"dropped, though it may not be exactly collinear. {_CURE}. If the others do add up to it, take it out."
    )


@warning(about="columns")
def blurred_by_rounding(columns: tuple[str, ...]) -> str:
    """Kept columns that differ from the other terms only in their last digits."""
    return (
        f"{listed(columns, quote=False)} differs from the other terms only in its last digits, so rounding "
        f"error may show in the estimate. {_CURE}."
    )


@warning(about="columns")
def shrunk_away(columns: tuple[str, ...]) -> str:
    """Penalised columns that differ from the other terms by so little that the fit ignores it."""
    return (
        f"{listed(columns, quote=False)} is so nearly collinear with the other terms that the penalty shrinks "
        f"away what it adds to them. {_CURE}; write a small difference as a term, as in I(end - start)."
    )
