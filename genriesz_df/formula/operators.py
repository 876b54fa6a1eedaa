"""Python's operators inside a term, with the meaning that they have on paper."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, listed, shown
from ..notices.log import Log

EXACT_INTEGERS = 2**53


def number(value: Any) -> Any:
    """Truth values and small integers as float64, so that True + True is 2 and nothing overflows."""
    return value.astype(float) if getattr(getattr(value, "dtype", None), "kind", "") in ("b", "i", "u") else value


def truth(value: Any) -> Any:
    """0 and 1 as False and True, so that ~1 is not -2."""
    if getattr(getattr(value, "dtype", None), "kind", "b") == "b":
        return value
    if not np.isin(np.asarray(value), (0, 1)).all():
        raise DataError("'~', '&' and '|' take columns of 0 and 1. Compare first, with brackets: (x > 0) & (z == 0).")
    return value == 1


def ordered(value: Any) -> Any:
    """One side of '<' or '>': text would be compared by the alphabet."""
    if isinstance(value, pd.Series) and value.dtype == object and len(value) and isinstance(value.iloc[0], str):
        raise DataError(
            f"Labels such as {value.iloc[0]!r} have no order. List the wanted ones with .isin([...]), or make the "
            "column numbers or an ordered categorical."
        )
    return value


def check_compared(term: str, name: str, wanted: list[Any], levels: list[Any], log: Log) -> None:
    """A label that the column lacks would give a term of zeros."""
    absent = [value for value in wanted if value not in levels]
    if not levels or not absent:
        return
    message = f"{term} compares {name!r} with {listed(absent)}, which it never holds: its values are {listed(levels)}."
    has_labels = any(isinstance(level, str) for level in levels)
    if has_labels and not all(isinstance(value, str) for value in absent):
        raise DataError(f"{message} Compare with one of those, or use read_stata(..., convert_categoricals=False).")
    if len(absent) == len(wanted):
        raise DataError(f"{message} Compare with one of those.")
    log.warn(message)


def check_exact(term: str, name: str, column: pd.Series) -> None:
    """'//' and '%' take digits off an identifier, and float64 does not hold all the digits of a long one."""
    if (
        column.dtype.kind in "iu"
        and column.notna().any()
        and max(int(column.max()), -int(column.min())) > EXACT_INTEGERS
    ):
        raise DataError(
            f"{term} does arithmetic on {name!r}, whose values, such as {shown(column.max())}, are too long to be "
            "exact in a formula. Compute the term as a column first."
        )
