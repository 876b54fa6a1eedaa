"""Any table as a pandas frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError
from .arrow_columns import from_arrow_array, from_arrow_table, is_arrow
from .polars_columns import from_polars, is_polars

TAKES_NAMES_ONLY = "genriesz_df: the rows are elsewhere"
HAS_NO_INDEX = "genriesz_df: the index is not the user's"


def is_partitioned(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(data, "npartitions")


def empty_frame_of(partitioned: Any) -> pd.DataFrame:
    """A Dask frame's columns and dtypes, with no rows."""
    frame = partitioned._meta.copy()
    frame.attrs = {TAKES_NAMES_ONLY: True}
    return frame


def as_frame(data: Any, keyword: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    frame = _converted(data, keyword)
    if not (isinstance(data, Mapping) and any(isinstance(column, pd.Series) for column in data.values())):
        frame.attrs[HAS_NO_INDEX] = True
    return frame


def as_column(values: Any) -> Any:
    """A polars or Arrow column as an array that pandas can hold, and anything else as it is."""
    if hasattr(values, "columns") or hasattr(values, "schema"):
        return values
    if is_polars(values) and hasattr(values, "dtype"):
        return from_polars(values)
    return from_arrow_array(values) if is_arrow(values) else values


def _converted(data: Any, keyword: str) -> pd.DataFrame:
    if is_polars(data) and hasattr(data, "collect"):
        data = data.collect()
    if is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()}, copy=False)
    if is_partitioned(data):
        raise DataError(f"{keyword}= is a Dask frame, and this needs the rows in memory. Call .compute() first.")
    if is_arrow(data) and not is_polars(data):
        return from_arrow_table(data, keyword)
    if isinstance(data, Mapping):
        data = {name: as_column(values) for name, values in data.items()}
    elif not (isinstance(data, np.ndarray) and data.dtype.names):
        raise DataError(
            f"{keyword}= must be a pandas or polars frame, an Arrow table, stream or dataset, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(f"{keyword}= does not make a table: {error}. Give columns of one length.") from None
