"""When each unit's treatment first changes, from what, and which way."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import DataError, listed, shown
from ..core.matrices import Array
from ..frames.calendars import label_text
from ..frames.columns import is_categorical, numbers_of, used_levels
from ..frames.periods import NEVER
from .arms import conventional_order
from .selection import Selection


@dataclass(frozen=True)
class Switches:
    """By unit. `initial` is a place among the `levels`, and `direction` is 1, −1, or 0 for one that never changes.

    From the period `crossing` on, a unit has been both above and below its initial treatment.
    """

    levels: tuple[str, ...]
    initial: Array
    direction: Array
    crossing: Array


def read_switches(selection: Selection, rows: Array, grid: Array, units: pd.Index) -> tuple[Switches, Array]:
    """Also the period of each unit's first change. The treatment is known on `rows`."""
    label = selection.model.treatment.label
    levels, ranks = _ranks(selection, rows)
    by_row = np.full(selection.size + 1, -1)
    by_row[rows] = ranks
    dose = by_row[grid]
    known = dose >= 0
    initial = dose[np.arange(len(dose)), known.argmax(axis=1)]
    rise = _first(dose > initial[:, None])
    fall = _first(known & (dose < initial[:, None]))
    start = np.minimum(rise, fall)
    if (start == NEVER).all():
        raise DataError(
            f"The treatment {label} never changes within a unit, so there are no switchers. Give the treatment that "
            "each unit has in each period."
        )
    crossing = np.maximum(rise, fall)
    if (crosses := crossing != NEVER).any():
        selection.reader.log.tell(messages.crossing_units(label, tuple(map(shown, units[crosses]))))
    return Switches(levels, initial, np.sign(fall - rise), crossing), start


def _first(marks: Array) -> Array:
    return np.where(marks.any(axis=1), marks.argmax(axis=1), NEVER)


def _ranks(selection: Selection, rows: Array) -> tuple[tuple[str, ...], Array]:
    """The treatment's values from least to most, and each row's place among them."""
    expression = selection.model.treatment
    values = selection.evaluate(expression, rows)
    if values.ndim != 1:
        raise DataError(f"The treatment {expression.label} has several columns. switchers=True takes one dose.")
    labels = used_levels(values) if is_categorical(values) else pd.Categorical(values)
    levels = labels.categories.tolist()
    if (numbers := numbers_of(labels)) is not None:
        values, places = np.unique(numbers, return_inverse=True)
        ranks = _ranks_but_for_rounding(values)
        if merged := len(values) - 1 - int(ranks[-1]):
            selection.reader.log.tell(messages.rounded_doses(expression.label, merged))
        names: dict[int, str] = {}
        for rank, dose in zip(ranks.tolist(), values.tolist()):
            name = str(int(dose) if dose.is_integer() else dose)
            names[rank] = min(names.get(rank, name), name, key=len)
        return tuple(names.values()), ranks[places][labels.codes]
    order = conventional_order(levels) or (levels if labels.ordered else None)
    if order is None:
        raise DataError(
            f"The treatment {expression.label} holds labels, such as {listed(levels[:3])}, which do not say what is "
            "more and what is less. Make it numbers, or an ordered categorical."
        )
    return tuple(map(label_text, order)), np.array([order.index(level) for level in levels])[labels.codes]


def _ranks_but_for_rounding(doses: Array) -> Array:
    """Of distinct doses in order. 0.3, 0.1 + 0.2 and float32's 0.3 are one, and whole numbers are exact."""
    sizes = np.abs(doses)
    error = np.maximum(2 * np.finfo(np.float32).eps * sizes[1:], 16 * np.finfo(float).eps * sizes.max())
    are_whole = (doses[1:] % 1 == 0) & (doses[:-1] % 1 == 0)
    return np.append(0, np.cumsum((np.diff(doses) > error) | are_whole))
