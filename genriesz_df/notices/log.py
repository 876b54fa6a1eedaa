"""The notices of one call."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import SupportsInt

from ..core.errors import listed
from .base import Notice, WordedCaution, WordedNote


@dataclass
class Log:
    """What a call has to tell: warnings cast doubt on the estimate, and notes only inform.

    `restrictions` holds the keywords that left out complete rows, in any part of a study. `filled` counts each
    column's gaps that were filled with its mean.
    """

    notices: list[Notice] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    restrictions: set[str] = field(default_factory=set)
    filled: dict[str, int] = field(default_factory=dict)

    def tell(self, notice: Notice) -> None:
        if notice not in self.notices:
            self.notices.append(notice)

    @property
    def cautions(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.is_warning]

    @property
    def warnings(self) -> list[str]:
        return [str(notice) for notice in self.cautions]

    @property
    def notes(self) -> list[str]:
        return [str(notice) for notice in self.notices if not notice.is_warning]

    def warn(self, message: str) -> None:
        self.tell(WordedCaution(message))

    def note(self, message: str) -> None:
        self.tell(WordedNote(message))

    def drop(self, reason: str, rows: SupportsInt) -> None:
        if rows:
            self.dropped[reason] = self.dropped.get(reason, 0) + int(rows)

    def absorb(self, parts: dict[str, Log]) -> None:
        """Take in the logs of named parts of a study, telling each message once."""
        for kind, tell in (("warnings", self.warn), ("notes", self.note)):
            places: dict[str, list[str]] = {}
            for label, part in parts.items():
                for message in getattr(part, kind):
                    places.setdefault(message, []).append(label)
            for message, labels in places.items():
                everywhere = len(labels) == len(parts)
                tell(message if everywhere else f"{message} (In {listed(labels, quote=False, separator='; ')}.)")
        for part in parts.values():
            self.restrictions |= part.restrictions
            for reason, rows in part.dropped.items():
                self.drop(reason, rows)
