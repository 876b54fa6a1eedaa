"""The dtype that a column has in the user's frame, given back to its cleaned values when a term reads them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..frames.columns import OBJECT, Values, is_categorical, is_category_dtype, is_numeric
from .operands import Operand, has_numeric_levels, operand


def term_dtype(column: pd.Series, keeps_na: bool) -> Any:
    """The dtype to give back, or None if the cleaned values will do. With `keeps_na`, a nullable dtype stays one."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype
    if is_category_dtype(dtype):
        return column.array.__arrow_array__().to_pandas().dtype
    if dtype == OBJECT:
        return np.dtype(bool) if pd.api.types.infer_dtype(column, skipna=True) == "boolean" else None
    if isinstance(dtype, pd.StringDtype):
        return dtype if keeps_na else None
    stored = dtype.subtype if isinstance(dtype, pd.SparseDtype) else getattr(dtype, "numpy_dtype", dtype)
    if not isinstance(stored, np.dtype) or stored.kind not in "fiub":
        return None
    if isinstance(dtype, pd.ArrowDtype) and stored.kind == "f":
        stored = np.dtype(np.float64)  # pandas widens Arrow's floats to compare them
    if keeps_na and getattr(dtype, "na_value", None) is pd.NA:
        if stored.kind in "iu":
            return pd.Int64Dtype()
        return pd.Float32Dtype() if stored == np.float32 else pd.Float64Dtype()
    if stored.kind in "iu":
        return np.dtype(np.int64)
    return stored if stored.itemsize < 8 else None


def is_short_float(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "f"


def fits(values: Array, dtype: np.dtype) -> Array:
    """The rows whose value the dtype holds. A changed or a filled row may have a value that it does not."""
    with np.errstate(all="ignore"):
        same = values.astype(dtype) == values
    return same | np.isnan(values) if dtype.kind == "f" else same


def as_operand(values: Values, dtype: Any) -> pd.Series:
    """Always a copy, since the user's function may write into its argument."""
    if is_categorical(values):
        if isinstance(dtype, pd.CategoricalDtype):
            return Operand(_with_all_levels(values, dtype))
        if isinstance(dtype, pd.StringDtype):
            return Operand(np.asarray(values, dtype=object), dtype=dtype)
        if has_numeric_levels(values):
            return operand(pd.Series(np.asarray(values)))
        if values.categories.dtype.kind not in "mM" and not isinstance(values.categories.dtype, pd.PeriodDtype):
            return Operand(np.asarray(values, dtype=object), dtype=OBJECT)
        return Operand(values.categories.array.take(values.codes, allow_fill=True))
    if not is_numeric(values) or dtype is None or isinstance(dtype, (pd.CategoricalDtype, pd.StringDtype)):
        return Operand(values, copy=True)
    if not isinstance(dtype, np.dtype):
        missing = np.isnan(values)
        if dtype.kind == "i" and fits(values[~missing], dtype.numpy_dtype).all():
            return Operand(pd.arrays.IntegerArray(np.where(missing, 0, values).astype(np.int64), missing))
        return Operand(
            pd.arrays.FloatingArray(values.astype(dtype.numpy_dtype if dtype.kind == "f" else float), missing)
        )
    if is_short_float(dtype) or fits(values, dtype).all():
        return Operand(values.astype(dtype), copy=False)
    return Operand(values, copy=True)


def loosened(dtype: Any) -> Any:
    """The dtype for a term that pandas refuses, such as a quantile of a category: only what sets an order stays."""
    if isinstance(dtype, pd.CategoricalDtype):
        is_numbers_in_order = dtype.categories.dtype.kind in "fiub" and dtype.categories.is_monotonic_increasing
        return dtype if dtype.ordered and not is_numbers_in_order else None
    if isinstance(dtype, pd.Int64Dtype):
        return pd.Float64Dtype()
    return dtype if getattr(dtype, "kind", "") == "f" else None


def _with_all_levels(labels: pd.Categorical, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """Unused levels keep their place. Those that the frame never had, such as the one for gaps, come last."""
    levels = dtype.categories
    if not labels.categories.equals(levels):
        place = {level: code for code, level in enumerate(levels.tolist())}
        codes = [place.setdefault(level, len(place)) for level in labels.categories.tolist()]
        if len(place) > len(levels):
            dtype = pd.CategoricalDtype(pd.Index(list(place), tupleize_cols=False), dtype.ordered)
        return pd.Categorical.from_codes(np.array([*codes, -1])[labels.codes], dtype=dtype)
    return pd.Categorical.from_codes(labels.codes.copy(), dtype=dtype)
