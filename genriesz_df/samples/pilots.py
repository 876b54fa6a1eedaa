"""What the first pass over a Dask frame brings back: a few telling rows, the levels, and the account of the rest."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import GRRError
from ..core.limits import COUNTED_DOSES, MAX_LEVELS
from ..core.matrices import Array
from ..core.notices import Log, Notice
from ..frames.columns import Values, is_categorical, is_numeric
from ..frames.reader import Reader
from .levels import Levels
from .selection import Selection

PILOT_ROWS = 100


@dataclass(frozen=True)
class Distinct:
    """Some columns' distinct rows, as the frame holds them. They are None once there are more than the `most`."""

    rows: pd.DataFrame | None
    most: float = np.inf

    @classmethod
    def of(cls, reader: Reader, names: Iterable[str], rows: Array, levels: Levels, most: float = np.inf) -> Distinct:
        """`levels` are those of the reader's `rows`."""
        chosen = rows[levels.a_row_of_each()]
        return cls._bounded(pd.DataFrame({name: reader.series(name).array[chosen] for name in sorted(names)}), most)

    @classmethod
    def _bounded(cls, rows: pd.DataFrame, most: float) -> Distinct:
        return cls(rows if len(rows) <= most else None, most)

    def __add__(self, other: Distinct) -> Distinct:
        if self.rows is None or other.rows is None:
            return Distinct(None)
        return self._bounded(pd.concat([self.rows, other.rows], ignore_index=True).drop_duplicates(), self.most)


def pilot_rows(selection: Selection, rows: Array, spread: int = PILOT_ROWS) -> pd.DataFrame:
    """A few of the `rows`, with every level and the extremes of every column."""
    model = selection.model
    expressions = [*selection.essential, *selection.roles.expressions, *model.factors]
    table = selection.table(expressions, rows)
    chosen = [np.linspace(0, len(rows) - 1, spread).astype(np.intp)]
    # A LATE's treatment is read as labels, and may be an amount with a value of its own on every row.
    may_be_amount = bool(selection.roles.expressions) and model.treatment.code is None
    doses = set(model.treatment.variables.values()) if may_be_amount else set()
    chosen += [_telling_rows(own)[: COUNTED_DOSES + 1 if column in doses else None] for column, own in table.items()]
    for expression in expressions:
        is_treatment = any(expression is one for one in (model.treatment, *selection.roles.expressions))
        if expression.stateful_calls or (expression.code is None and not is_treatment):
            continue
        # One that may mix rows can fail on a partition alone. It is tried on all the rows later.
        with contextlib.nullcontext() if expression.is_elementwise else contextlib.suppress(GRRError):
            values = expression.evaluate(table)
            if expression.code is not None:
                chosen.append(_telling_rows(values))
            if is_treatment and is_numeric(values) and values.ndim == 1:
                chosen.append(np.unique(values, return_index=True)[1][:PILOT_ROWS])
    return selection.reader.frame.iloc[rows[np.unique(np.concatenate(chosen))]]


def _telling_rows(values: Values) -> Array:
    """A row of each level, or those of the least and the greatest value and of a gap."""
    if is_categorical(values):
        return np.unique(values.codes, return_index=True)[1][: MAX_LEVELS + 1]
    if not is_numeric(values) or values.ndim != 1:
        return np.zeros(0, dtype=np.intp)
    marks = (np.isnan(values), values == np.fmin.reduce(values), values == np.fmax.reduce(values))
    return np.array([mark.argmax() for mark in marks if mark.any()])


def joined_notices(partitions: Sequence[Log], pilot: Log) -> list[Notice]:
    """Each kind of notice once for each subject. The pilot adds what only shows across partitions."""
    joined: dict[Hashable, Notice] = {}
    for log in partitions:
        for notice in log.notices:
            earlier = joined.get(notice.topic)
            joined[notice.topic] = notice if earlier is None else messages.joined(earlier, notice)
    for notice in pilot.notices:
        joined.setdefault(notice.topic, notice)
    return list(joined.values())
