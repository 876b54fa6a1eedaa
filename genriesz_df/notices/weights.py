"""What the fitted weights look like, and what was left out for their sake."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted
from .base import Caution


@dataclass(frozen=True)
class BalanceOfKnownRows(Caution):
    term: str
    missing: int

    def __str__(self) -> str:
        return f"{self.term} is missing on {counted(self.missing, 'row')}; its balance is for the others."
