"""The user's frame and variables, read column by column on demand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.limits import MAX_MAGNITUDE
from ..core.notices import Log
from .alignment import aligned
from .columns import Values, is_numeric, read_labels, read_values
from .lookup import column_names, get_column


class Column(NamedTuple):
    name: str
    as_labels: bool = False


Table = dict[Column, Values]


def take_table(table: Table, rows: Any) -> Table:
    return {column: values[rows] for column, values in table.items()}


class Reader:
    """Reads each column once. `outside` holds the caller's own Series that stand in for columns.

    `labelled` names the columns that hold categories, whatever these rows of a larger frame look like.
    Unless `is_trusted`, the terms that are read come from a file, and must be plain arithmetic.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        log: Log,
        labelled: frozenset[str] = frozenset(),
        is_trusted: bool = True,
    ) -> None:
        self.frame = frame
        self.scope = scope
        self.log = log
        self.labelled = labelled
        self.is_trusted = is_trusted
        self.names = {name for name in (*column_names(frame), *frame.index.names) if isinstance(name, str)}
        self.outside: dict[str, pd.Series] = {}
        self._series: dict[str, pd.Series] = {}
        self._table: Table = {}
        self._is_ordinary: dict[Column, bool] = {}

    def adopt(self, name: str, values: Any) -> str:
        self.outside[name] = aligned(self.frame, values, name)
        return name

    def name_of(self, keyword: str, value: Any) -> str:
        """The name under which a keyword's column, or its array, can be read."""
        if isinstance(value, str):
            self.series(value)
            return value
        return self.adopt(f"{keyword}=", value)

    def series(self, name: str) -> pd.Series:
        if name in self.outside:
            return self.outside[name]
        if name not in self._series:
            self._series[name] = get_column(self.frame, name)
        return self._series[name]

    def read(self, column: Column) -> Values:
        if column not in self._table:
            read = read_labels if column.as_labels or column.name in self.labelled else read_values
            self._table[column] = read(self.series(column.name), column.name, self.log)
        return self._table[column]

    def is_ordinary(self, column: Column) -> bool:
        """Whether it holds numbers with no gap and none too large, which one read of it settles."""
        if column not in self._is_ordinary:
            values = self.read(column)
            with np.errstate(all="ignore"):
                self._is_ordinary[column] = is_numeric(values) and bool(values @ values < MAX_MAGNITUDE**2)
        return self._is_ordinary[column]

    def labels(self, name: str) -> pd.Categorical:
        return self.read(Column(name, as_labels=True))
