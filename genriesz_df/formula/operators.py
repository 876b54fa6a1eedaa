"""Checks on the operators inside a term, where pandas would give a number that is not what was meant."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .. import messages
from ..core.errors import DataError, listed, shown
from ..core.notices import Log

EXACT_INTEGERS = 2**53


def ordered(value: Any) -> Any:
    """One side of '<' or '>': text would be compared by the alphabet."""
    if not isinstance(value, pd.Series) or not len(value) or getattr(value.dtype, "ordered", False):
        return value
    if isinstance(value.iloc[0], str):
        raise DataError(
            f"Labels such as {value.iloc[0]!r} have no order. List the wanted ones with .isin([...]), or make the "
            "column numbers or an ordered categorical."
        )
    return value


def check_compared(term: str, name: str, wanted: list[Any], levels: list[Any], declared: list[Any], log: Log) -> None:
    """A label that the column lacks would give a term of zeros. A `declared` level with no rows is no misspelling."""
    absent = [value for value in wanted if value not in levels]
    if not levels or not absent:
        return
    notice = messages.compared_with_absent_labels(term, name, listed(absent), listed(levels))
    has_labels = any(isinstance(level, str) for level in levels)
    is_declared = all(value in declared for value in absent)
    if has_labels and not is_declared and not all(isinstance(value, str) for value in absent):
        raise DataError(f"{notice} Compare with one of those, or use read_stata(..., convert_categoricals=False).")
    if len(absent) == len(wanted) and not is_declared:
        raise DataError(f"{notice} Compare with one of those.")
    log.tell(notice)


def has_long_integers(column: pd.Series) -> bool:
    if column.dtype.kind not in "iu" or not column.notna().any():
        return False
    return max(int(column.max()), -int(column.min())) > EXACT_INTEGERS


def check_exact(term: str, name: str, column: pd.Series) -> None:
    """'//' and '%' take digits off an identifier, and float64 does not hold all the digits of a long one."""
    if has_long_integers(column):
        raise DataError(
            f"{term} does arithmetic on {name!r}, whose values, such as {shown(column.max())}, are too long to be "
            "exact in a formula. Compute the term as a column first."
        )
