"""Frames handed to the user's own functions, and the frames and values that come back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, GRRError, counted, suggestion
from ..core.matrices import Array
from ..frames.alignment import aligned
from ..frames.columns import gaps, is_categorical, is_numeric
from ..frames.reader import Column, Reader, Table
from ..notices.log import Log
from .sample import Sample


def user_rows(reader: Reader, sample: Sample) -> pd.DataFrame:
    """The sample's rows with all the user's columns, in the user's dtypes."""
    return reader.frame.iloc[sample.position]


def warn_of_small_integers(frame: pd.DataFrame, functions: Iterable[Any], log: Log) -> None:
    """The user's functions get the user's dtypes, in which numpy lets a square overflow without a word."""
    mentioned = set().union(*map(_words_in, functions))
    for name, column in frame.items():
        if name in mentioned and column.dtype.kind in "iu" and column.notna().any():
            largest = max(abs(int(column.min())), abs(int(column.max())))
            if column.dtype.itemsize < 8 and largest**2 >= 2 ** (8 * column.dtype.itemsize - 1):
                log.warn(
                    f"Column {name!r} reaches your function as {column.dtype}, in which its products and powers "
                    f"overflow in silence. Pass data.astype({{{name!r}: 'int64'}})."
                )


def _words_in(function: Any, depth: int = 3) -> set[str]:
    """The names and strings in a function's code, and in the functions that it holds."""
    code = function if isinstance(function, CodeType) else getattr(function, "__code__", None)
    if code is None or not depth:
        return set()
    held = [*code.co_consts, *(cell.cell_contents for cell in getattr(function, "__closure__", None) or ())]
    words = {*code.co_names, *(value for value in held if isinstance(value, str))}
    return words.union(*(_words_in(value, depth - 1) for value in held if isinstance(value, (CodeType, FunctionType))))


def user_values(keyword: str, call: Callable[[], Any], frame: pd.DataFrame) -> Array:
    try:
        with np.errstate(all="ignore"):
            result = call()
    except GRRError:
        raise
    except Exception as error:
        raise GRRError(f"{keyword}= failed on the data: {type(error).__name__}: {error}") from error
    if keyword == "sign" and np.ndim(result) == 0:
        result = np.full(len(frame), result)
    if np.ndim(result) == 0:
        raise GRRError(f"{keyword}= must return one value for each row, not their mean or another single number.")
    try:
        return aligned(frame, result, f"The result of {keyword}=").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise GRRError(f"{keyword}= must return one number for each row. {error}") from None


def changed_table(reader: Reader, sample: Sample, frame: pd.DataFrame, moved: pd.DataFrame) -> Table:
    """The model's columns that differ between `frame` and `moved`, as `moved` has them."""
    if not moved.index.equals(frame.index) and set(moved.index) == set(frame.index) and len(frame) > 1:
        raise GRRError("gamma was called on reordered rows. Keep the frame's order, and change only its columns.")
    before, after = Reader(frame, {}, Log()), Reader(moved, {}, Log())
    changes = {}
    for column in sample.table:
        if column.name not in reader.names or after.series(column.name).equals(before.series(column.name)):
            continue
        values = after.read(Column(column.name, is_categorical(sample.table[column])))
        missing, filled = gaps(values), gaps(before.read(Column(column.name, is_categorical(values))))
        if missing is not None and filled is not None and is_numeric(values):
            values = np.where(missing & filled, sample.table[column], values)
            missing = gaps(values)
        bad = np.count_nonzero(~np.isfinite(values)) if is_numeric(values) else 0 if missing is None else missing.sum()
        if bad:
            raise DataError(
                f"The changed {column.name!r} is missing or infinite on {counted(bad, 'row')}. Give every row a value, "
                "and drop rows that lack what the change is computed from."
            )
        changes[column] = values
    if not changes:
        _check_nothing_else_changed(frame, moved, {column.name for column in sample.table})
    return changes


def _check_nothing_else_changed(frame: pd.DataFrame, moved: pd.DataFrame, known: set[str]) -> None:
    if not frame.columns.is_unique or not moved.columns.is_unique:
        return
    for name in moved.columns:
        if name not in known and (name not in frame.columns or not moved[name].equals(frame[name])):
            raise GRRError(
                f"The frame passed to gamma changes only {name!r}, which the formula does not read, so the change "
                f"would have no effect.{suggestion(name, known) or ' Add that column to the formula.'}"
            )
