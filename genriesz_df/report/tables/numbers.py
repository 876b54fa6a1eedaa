"""Numbers as a table shows them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError
from ...inference.hypotheses import ConfidenceSet
from .grid import TableCell, words

MOST_DECIMALS = 15
# Outside these, automatic digits give way to powers of ten.
_SMALL = 1e-7
_LARGE = 1e13

Decimals = int | None  # None stands for scientific notation


def decimals_for(errors: Iterable[float], estimates: Iterable[float] = ()) -> Decimals:
    """Enough for two or three digits of the smallest error: 671, 12.3, 1.23, 0.123, 0.012, 0.0012."""
    largest = max((abs(value) for value in estimates if math.isfinite(value)), default=0.0)
    # An error that is rounding noise beside the estimate must not set the digits.
    usable = [abs(error) for error in errors if math.isfinite(error) and abs(error) > 1e-10 * largest]
    scale = min(usable, default=largest / 10 or 0.1)
    if (scale < _SMALL and largest < 1000 * _SMALL) or max(scale, largest) >= _LARGE:
        return None
    power = math.floor(math.log10(scale))
    return max(2 - power, 0) if power >= -1 else 1 - power


def decimals_for_means(values: Iterable[float]) -> Decimals:
    """For numbers with no standard error: 2,096, 25.82, 0.843."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    return decimals_for([largest / 10 if largest >= 1 else largest])


def check_digits(digits: Any) -> int:
    if isinstance(digits, bool) or not isinstance(digits, Integral) or not 0 <= int(digits) <= MOST_DECIMALS:
        raise GRRError(f"digits={digits!r} must be a whole number of decimals, from 0 to {MOST_DECIMALS}.")
    return int(digits)


def written(value: float, decimals: Decimals) -> str:
    text = f"{value:.3e}" if decimals is None else f"{value:,.{decimals}f}"
    return text.lstrip("-") if float(text.replace(",", "")) == 0 else text


def number(value: float | None, decimals: Decimals, stars: str = "", brackets: str = "") -> TableCell:
    """An empty cell where there is no number."""
    if value is None or math.isnan(value):
        return TableCell()
    opening = brackets[:1]
    closing = brackets[1:]
    text = opening + written(value, decimals) + closing
    pattern = "0.000E+00" if decimals is None else "#,##0" + ("." + "0" * decimals if decimals else "")
    if brackets:
        pattern = f'"{opening}"{pattern}"{closing}";"{opening}"-{pattern}"{closing}"'
    pattern += "".join("\\" + symbol for symbol in stars)
    return TableCell(text, float(value), pattern if math.isfinite(value) else "", stars)


def percent(share: float) -> TableCell:
    return TableCell() if math.isnan(share) else replace(number(share, 3), text=f"{share:.1%}", pattern="0.0%")


def interval(low: float, high: float, decimals: Decimals) -> TableCell:
    if math.isnan(low) or math.isnan(high):
        return TableCell()
    return TableCell(f"[{written(low, decimals)}, {written(high, decimals)}]", (float(low), float(high)))


def confidence_set(found: ConfidenceSet, decimals: Decimals) -> TableCell:
    """One interval, two rays or the whole line."""
    if found.is_bounded:
        return interval(*found.intervals[0], decimals)
    parts = [
        ("(−∞" if math.isinf(low) else f"[{written(low, decimals)}")
        + (", ∞)" if math.isinf(high) else f", {written(high, decimals)}]")
        for low, high in found
    ]
    return TableCell(" and ".join(parts))


def _unwrapped(value: Any) -> Any:
    """statsmodels' tests give a number as an array of one, and a fit with one effect as a Series of one."""
    return np.asarray(value).flat[0] if isinstance(value, (np.ndarray, pd.Series)) and value.size == 1 else value


def cells_of(values: list[Any]) -> list[TableCell]:
    """A row of anything. Its fractions share their digits."""
    values = [_unwrapped(value) for value in values]
    decimals = decimals_for_means(
        float(value) for value in values if isinstance(value, Real) and not isinstance(value, Integral)
    )

    def cell(value: Any) -> TableCell:
        if isinstance(value, (bool, np.bool_)):
            return TableCell("Yes" if value else "No")
        if isinstance(value, ConfidenceSet):
            return confidence_set(value, decimals_for_means(end for ends in value for end in ends))
        if isinstance(value, Real):
            return number(float(value), 0 if isinstance(value, Integral) else decimals)
        return TableCell() if value is None or value is pd.NA else words(value)

    return [cell(value) for value in values]
