"""One column, read as numbers or as labels, whatever dtype it came in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..errors import DataError, Log, counted, listed, shown
from ..matrices import Array

Values = Any  # a float64 array with NaN for gaps, a pandas Categorical, or an array of dates

_MISSING_MARK = r"(?:\.[a-z]?)?"
_WRITTEN_NUMBER = "(?:[A-Z]{3} |R\\$)?[^A-Za-z0-9]{0,4}[0-9][0-9,.' \u00a0\u202f\u2019]*(?:[eE][-+]?[0-9]+)?[^0-9]{0,4}"
_WRITTEN_DATE = r"(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4})(?:[ T].*)?"
_NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATE_KINDS = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "time"}


def is_categorical(values: Values) -> bool:
    return isinstance(values, pd.Categorical)


def is_numeric(values: Values) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind == "f"


def gaps(values: Values) -> Array | None:
    """Which rows are missing, or None if none is."""
    if is_numeric(values):
        with np.errstate(all="ignore"):
            if not np.isnan(values.sum()):
                return None
    missing = np.asarray(pd.isna(values))
    return missing if missing.any() else None


def read_values(column: pd.Series, name: str, log: Log) -> Values:
    """Numbers as float64, also when they are held as text; other text as categories."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return column.to_numpy().astype(float, copy=False)
    if _is_category_dtype(dtype):
        labels = read_labels(column, name, log)
        _check_not_partly_labelled(labels, name)
        return labels
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Take their real part or modulus first.")
    kind = types.infer_dtype(column, skipna=True) if types.is_object_dtype(dtype) else ""
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype) or kind in _NUMBER_KINDS:
        return _as_floats(column, name)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype) or kind in _DATE_KINDS:
        return column.array
    labels = _factorised(column, name)
    text, numbers, marks = _parse_levels(labels)
    if np.all(~np.isnan(numbers) | marks):
        _warn_of_marks(labels, marks, name, log)
        return np.append(numbers, np.nan)[labels.codes]
    _check_is_not_numbers(labels, text[~marks], numbers[~marks], ~marks, name)
    return _tidy_text(labels, name, log)


def read_labels(column: pd.Series, name: str, log: Log) -> pd.Categorical:
    """Each distinct value as a level: sorted, or in a categorical's own order. Whole numbers stay whole."""
    labels = _factorised(column, name)
    return _tidy_text(labels, name, log) if _holds_text(labels) else labels


def read_numbers(column: pd.Series, name: str, log: Log) -> Array:
    """A column that has to be numbers, such as the weights."""
    if _is_category_dtype(column.dtype):
        column = column.astype(object)
    values = read_values(column, name, log)
    if not is_numeric(values):
        example = shown(pd.Series(values).dropna().iloc[0]) if not pd.isna(values).all() else "no numbers"
        raise DataError(f"{name!r} must be numbers, and holds {example}. Convert it to numbers first.")
    return values


def numbers_of(labels: pd.Categorical) -> Array | None:
    """The levels as numbers, if all of them are."""
    if labels.categories.dtype.kind in "fiub":
        return labels.categories.to_numpy(float)
    numbers = _parse_levels(labels)[1]
    return None if np.isnan(numbers).any() else numbers


def used_levels(labels: pd.Categorical) -> pd.Categorical:
    used = np.bincount(labels.codes.astype(np.intp) + 1, minlength=len(labels.categories) + 1)[1:] > 0
    return labels if used.all() else _keep_levels(labels, used)


def near_duplicates(labels: pd.Categorical) -> list[Any]:
    """Levels that differ only by letter case or outer spaces."""
    if not _holds_text(labels):
        return []
    folded = _level_text(labels).str.lower()
    twins = folded.duplicated(keep=False).to_numpy()
    return labels.categories[twins][np.argsort(folded.to_numpy(object)[twins], kind="stable")].tolist()


def _is_category_dtype(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<")


def _holds_text(labels: pd.Categorical) -> bool:
    dtype = labels.categories.dtype
    return bool(types.is_object_dtype(dtype) or types.is_string_dtype(dtype))


def _as_floats(column: pd.Series, name: str) -> Array:
    try:
        present = column.notna().to_numpy()
        values = np.full(len(column), np.nan)
        values[present] = column.to_numpy()[present].astype(float)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise DataError(
            f"Column {name!r} cannot be read as floating-point numbers: {error}. Mend those values."
        ) from None
    return values


def _factorised(column: pd.Series, name: str) -> pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return used_levels(column.array)
    if _is_category_dtype(column.dtype) or isinstance(column.dtype, pd.SparseDtype):
        column = column.astype(object).infer_objects()
    if column.dtype == np.float16:
        column = column.astype(float)
    try:
        codes, uniques = pd.factorize(column.array if not isinstance(column.dtype, np.dtype) else column.to_numpy())
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds containers, such as {column.dropna().iloc[0]!r}. Give it one value a row."
        ) from None
    levels = pd.Index(uniques)
    if not isinstance(levels.dtype, np.dtype) and levels.dtype.kind in "fiub":
        levels = pd.Index(np.asarray(levels.to_numpy(levels.dtype.numpy_dtype)))
    if levels.dtype.kind == "f" and np.all((np.abs(levels) < 2**53) & (np.floor(levels) == levels)):
        levels = levels.astype(np.int64)
    try:
        order = levels.argsort()
    except (TypeError, ArithmeticError):
        order = levels.map(str).argsort()
    order = order[~np.asarray(levels.isna())[order]]  # an Arrow float can hold NaN beside its nulls
    ranks = np.full(len(levels) + 1, -1)
    ranks[order] = np.arange(len(order))
    return pd.Categorical.from_codes(ranks[codes], categories=levels[order])


def _keep_levels(labels: pd.Categorical, kept: Array) -> pd.Categorical:
    ranks = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    return pd.Categorical.from_codes(ranks[labels.codes], labels.categories[kept], ordered=labels.ordered)


def _level_text(labels: pd.Categorical) -> pd.Series:
    levels = pd.Series(labels.categories)
    is_text = types.infer_dtype(levels) == "string"
    return (levels if is_text else levels.astype(object).map(str)).astype("string").str.strip()


def _parse_levels(labels: pd.Categorical) -> tuple[pd.Series, Array, Array]:
    """Each level's text, its number or NaN, and whether it is a mark for a missing value."""
    text = _level_text(labels)
    numbers = pd.to_numeric(text.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return text, numbers, text.str.fullmatch(_MISSING_MARK).to_numpy(bool)


def _warn_of_marks(labels: pd.Categorical, marks: Array, name: str, log: Log) -> None:
    if marks.any():
        rows = np.count_nonzero(np.append(marks, False)[labels.codes])
        log.warn(
            f"Column {name!r} holds {listed(labels.categories[marks])} on {counted(rows, 'row')}, read as missing."
        )


def _tidy_text(labels: pd.Categorical, name: str, log: Log) -> pd.Categorical:
    marks = _level_text(labels).str.fullmatch(_MISSING_MARK).to_numpy(bool)
    if marks.any():
        _warn_of_marks(labels, marks, name, log)
        labels = _keep_levels(labels, ~marks)
    if twins := near_duplicates(labels):
        log.warn(
            f"Column {name!r} has labels that differ only by case or outer spaces, and they count as different: "
            f"{listed(twins, most=6)}. To merge them, use .str.strip().str.lower()."
        )
    return labels


def _check_not_partly_labelled(labels: pd.Categorical, name: str) -> None:
    if types.infer_dtype(labels.categories).startswith("mixed") and types.is_object_dtype(labels.categories.dtype):
        numeric = ~np.isnan(_parse_levels(labels)[1])
        if numeric.any() and not numeric.all():
            raise DataError(
                f"Column {name!r} mixes numbers with value labels, such as {shown(labels.categories[~numeric][0])}. "
                f"For its numbers, use read_stata(..., convert_categoricals=False); for categories, write C({name})."
            )


def _check_is_not_numbers(labels: pd.Categorical, text: pd.Series, numbers: Array, levels: Array, name: str) -> None:
    """Refuse text that is numbers or dates for the most part, which would otherwise become dummies."""
    rows = np.bincount(labels.codes[labels.codes >= 0], minlength=len(levels))[levels]
    if text.str.fullmatch(_WRITTEN_DATE).to_numpy(bool).mean() >= 0.5:
        raise DataError(
            f"Column {name!r} holds dates as text, such as {text.iloc[0]!r}. Convert it with pd.to_datetime and use "
            f"a number such as I({name}.dt.year), or write C({name}) for one dummy a date."
        )
    plain = ~np.isnan(numbers)
    written = text.str.fullmatch(_WRITTEN_NUMBER).to_numpy(bool) & ~plain
    if max((plain | written).mean(), rows[plain | written].sum() / rows.sum()) < 0.5 and plain.sum() < 10:
        return
    example = text[written if written.any() else ~plain].iloc[0]
    if not written.any():
        mend = f"If it means missing, use read_csv(..., na_values=[{example!r}])"
    elif text[written].str.fullmatch(r"-?[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]*)?").all():
        mend = "Use read_csv(..., thousands=','), or decimal=',' if the comma is the decimal mark"
    elif text[written].str.fullmatch(r"-?[0-9.]*,[0-9]*(?:[eE][-+]?[0-9]+)?").any():
        mend = "Use read_csv(..., decimal=','), with thousands='.' if points group the digits"
    else:
        mend = "Remove the other characters with .str.replace() and convert with pd.to_numeric"
    raise DataError(
        f"Column {name!r} looks like numbers, but has other text on {counted(rows[~plain].sum(), 'row')}, such as "
        f"{example!r}. {mend}. If these are categories, write C({name})."
    )
