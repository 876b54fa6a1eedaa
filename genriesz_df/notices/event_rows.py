"""Event studies in one table that do not measure the same thing."""

from __future__ import annotations

from dataclasses import dataclass

from .base import Caution


@dataclass(frozen=True)
class UnlikeReferencePeriods(Caution):
    """Two columns, numbered from 1, of which only one has an estimate at `event`."""

    column: int
    other_column: int
    event: float

    def __str__(self) -> str:
        return (
            f"Only one of columns ({self.column}) and ({self.other_column}) has an effect at event time "
            f"{self.event:g}, so their event times are measured from different periods. Give i() the ref= that "
            "grr.did leaves out under base_period='universal'."
        )
