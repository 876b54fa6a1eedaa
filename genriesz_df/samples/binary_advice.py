"""A term that would make a treatment or an instrument binary, for an error to offer."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.errors import shown
from ..core.matrices import Array
from ..formula.expressions import Expression
from ..formula.syntax import display, mask
from ..frames.columns import Values, is_categorical, numbers_of, used_levels

MANY_UNDOSED = 0.1  # with this share of rows at zero, zero stands for no treatment


def binary_term(expression: Expression, values: Values, control: Any = None) -> str:
    """Empty where no term is sure to work."""
    name = _written(expression)
    if not name:
        return ""
    if is_categorical(values):
        labels = used_levels(values)
        numbers = numbers_of(labels)
        if numbers is None:
            return _one_label(name, labels.categories.tolist(), control)
        values = numbers[labels.codes]
        if labels.categories.dtype.kind not in "fiub":
            name = f"{name}.astype(float)"
    if isinstance(control, (int, float)) and (values == control).any():
        return f"I({name} != {shown(control)})"
    return f"I({name} > {_cut(values)})"


def _written(expression: Expression) -> str:
    if expression.code is not None:
        return "" if expression.categorical else expression.label
    [name] = expression.names
    return "" if name.endswith("=") else display(mask(name))  # a keyword's array has no name in a formula


def _one_label(name: str, levels: list[Any], control: Any) -> str:
    if not all(isinstance(level, (str, int, float)) for level in levels):
        return ""
    if np.ndim(control) == 0 and control in levels:
        return f"I({name} != {shown(control)})"
    return f"I({name} == {shown(levels[-1])})"


def _cut(values: Array) -> str:
    """Zero for a dose, and else about the median, with rows on both sides."""
    if values.min() == 0 and np.mean(values == 0) >= MANY_UNDOSED:
        return "0"
    median = min(np.quantile(values, 0.5, method="lower"), values[values < values.max()].max())
    share = np.mean(values > median)
    # The shortest number that splits the rows about as the median does.
    for digits in range(3, 18):
        cut = float(f"{median:.{digits}g}")
        if abs(np.mean(values > cut) - share) < 0.1 * min(share, 1 - share):
            break
    return str(cut).removesuffix(".0")
