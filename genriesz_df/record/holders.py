"""How tables, plots and files reach the records inside the objects that users hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .record import Record


class RecordHolder:
    """The base of `Weighting` and `Results`."""

    def __init__(self, record: Record) -> None:
        self._record = record


class OutcomeFamily(Mapping[str, Any]):
    """The base of `ResultSet`: a holder for each outcome of one formula."""


def record_of(holder: RecordHolder) -> Record:
    return holder._record
