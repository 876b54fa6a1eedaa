"""Arithmetic on integers is done in float64 and gives integers again, so that 6001 // 1000 is spelt '6'."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .operators import EXACT_INTEGERS

# In numpy, each of these gives integers for integers.
_CLOSED_FUNCTIONS = (
    *(np.add, np.subtract, np.multiply, np.floor_divide, np.remainder, np.fmod, np.power),
    *(np.negative, np.positive, np.square, np.sign, np.round, np.around),
)
CLOSED_METHODS = {"add", "sub", "subtract", "mul", "multiply", "floordiv", "mod", "pow", "round"}


def is_closed(function: Any) -> bool:
    return any(function is known for known in _CLOSED_FUNCTIONS)


def as_integers(result: Any, inputs: Iterable[Any]) -> Any:
    """The result in int64, if all the inputs were integers and float64 held it exactly."""
    if getattr(getattr(result, "dtype", None), "kind", "") != "f" or not all(map(_is_integer, inputs)):
        return result
    is_nullable = not isinstance(result.dtype, np.dtype)
    values = result.to_numpy(dtype=float, na_value=0.0) if is_nullable else np.asarray(result)
    if not np.all((np.abs(values) <= EXACT_INTEGERS) & (values == np.rint(values))):
        return result
    if not isinstance(result, pd.Series):
        return result.astype(np.int64)
    whole: Any = values.astype(np.int64)
    if is_nullable:
        whole = pd.arrays.IntegerArray(whole, np.array(result.isna()))
    return pd.Series(whole, index=result.index, name=result.name, copy=False)


def _is_integer(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return isinstance(value, int) or getattr(dtype, "kind", "") in ("b", "i", "u")
