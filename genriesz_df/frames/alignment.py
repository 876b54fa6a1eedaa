"""A Series or an array from outside the frame, set on the frame's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError
from .arrow_columns import decoded
from .sources import HAS_NO_INDEX, TAKES_NAMES_ONLY, as_column, is_partitioned

_LABEL_KEYWORDS = ("unit=", "cluster=", "cluster2=", "folds=")  # a code for each combination serves these


def aligned(frame: pd.DataFrame, values: Any, name: str) -> pd.Series:
    """The user's Series, aligned on the frame's index, or their array, taken in the rows' order."""
    if is_partitioned(values) or frame.attrs.get(TAKES_NAMES_ONLY):
        raise DataError(
            f"With Dask, {name} must name a column, and not be a Series or an array. Add it with .assign()."
        )
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        values = decoded(values)
        if values.index.equals(frame.index):
            return values
        if frame.attrs.get(HAS_NO_INDEX):
            raise DataError(
                f"{name} is a Series with an index of its own, and the data have none to align it on. Make it a column "
                "of the data, or pass .to_numpy() if its rows are in the same order."
            )
        if not values.index.is_unique or not frame.index.isin(values.index).all():
            raise DataError(
                f"{name} is a Series whose index does not match the data's. Make it a column of the data, "
                "or pass .to_numpy() if its rows are in the same order."
            )
        return values.reindex(frame.index)
    values = as_column(values)
    if isinstance(values, (list, tuple)):
        values = pd.Series(values, dtype=object).array  # numpy would turn None among text into 'None'
    elif not isinstance(values, (pd.Index, pd.api.extensions.ExtensionArray, np.ma.MaskedArray)):
        values = np.asarray(values)
    if values.shape != (len(frame),):
        if values.ndim == 1 and len(values) and all(isinstance(one, str) and one in frame for one in values):
            raise DataError(f"{name} takes one column. {_instead_of_list(frame, name, list(values))}")
        raise DataError(
            f"{name} has shape {values.shape}, and the data have {len(frame):,} rows. "
            "Give a column's name, or one value for each row."
        )
    return decoded(pd.Series(values, index=frame.index))


def _instead_of_list(frame: pd.DataFrame, keyword: str, names: list[str]) -> str:
    if len(names) == 1:
        return f"Pass {keyword}{names[0]!r}, without the list."
    if keyword == "instrument=":
        return f"Fit once for each instrument, as in instrument={names[0]!r}: each has its own compliers."
    if keyword not in _LABEL_KEYWORDS:
        return "Choose one, or make one column of them first."
    if frame.attrs.get(HAS_NO_INDEX):
        return "To combine several, make one column of them first."
    return f"To combine several, pass data.groupby({names}).ngroup()."
