"""What a warning and a note are."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

from ..core.errors import GRRWarning, user_frame


class Notice(ABC):
    """Something to tell the user. A subclass is a frozen dataclass of plain facts: numbers, text and tuples."""

    is_warning: ClassVar[bool]

    @abstractmethod
    def __str__(self) -> str: ...

    @property
    def subject(self) -> Hashable:
        """What it is about, such as a column. Groups and cells tell each kind once for each subject."""
        return None


class Caution(Notice):
    """A reason to doubt the estimate. It is issued as a `GRRWarning`, and the summary repeats it."""

    is_warning = True


class Note(Notice):
    """A fact about the fit, which only the summary shows."""

    is_warning = False


@dataclass(frozen=True)
class WordedCaution(Caution):
    """A warning read from a file, which keeps the words that it was given, and any that leave out its examples."""

    text: str
    text_without_rows: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class WordedNote(Note):
    """A note read from a file."""

    text: str
    text_without_rows: str = ""

    def __str__(self) -> str:
        return self.text


def issue(notice: Notice) -> None:
    """Raise a `GRRWarning` that points at the user's line."""
    warnings.warn(str(notice), GRRWarning, stacklevel=user_frame()[1])
