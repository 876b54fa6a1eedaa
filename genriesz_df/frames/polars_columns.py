"""A polars column as pandas would hold it. pyarrow is not needed."""

from __future__ import annotations

from typing import Any

import pandas as pd


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def from_polars(column: Any) -> Any:
    """Whole numbers and booleans with gaps keep their kind, and times keep their zone."""
    kind = column.dtype.base_type().__name__
    if column.dtype.is_nested() or kind in ("Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if kind == "Boolean" and column.null_count():
        return pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), column.is_null().to_numpy())
    if kind == "Enum":
        return pd.Categorical(column.cast(str).to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.cast(str).to_numpy())
    if kind == "Date":
        return column.to_numpy().astype("datetime64[s]")
    if kind == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone).array
    return column.to_numpy()
