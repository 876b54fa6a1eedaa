"""Keywords that take one entry, several, or one for each column."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ...core.errors import GRRError

BY_ORDER = "Give a list in the columns' order"


def as_list(value: Any) -> list[Any]:
    return (
        [] if value is None else [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    )


def is_labelled(entries: Any) -> bool:
    if not isinstance(entries, pd.Series):
        return isinstance(entries, Mapping)
    index = entries.index
    return not (index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index))))


def one_for_each(what: str, entries: Any, columns: int) -> list[Any]:
    """Entries by position. Labels are never dropped, since their order need not be the columns'."""
    if is_labelled(entries) or isinstance(entries, (set, frozenset, pd.DataFrame)):
        raise GRRError(f"{what} cannot take this {type(entries).__name__} by position. {BY_ORDER}.")
    values = as_list(entries)
    if len(values) != columns:
        raise GRRError(f"{what} must have an entry for each column, and has {len(values)} for {columns}.")
    return values
