"""Other packages' fits as series, with their terms in the rows that `grr.table` would give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError
from ..tables.fit_column import FitColumn
from ..tables.foreign.event_times import numbered_levels
from ..tables.names import Labels
from ..tables.rows import choose_rows
from .series import Series

_AS_IN_TIDY = {"estimate": "estimate", "low": "conf_low", "high": "conf_high"}
_INTERCEPTS = ("Intercept", "const")


def as_event_study(name: str, column: FitColumn, window: Sequence[float] | None) -> FitColumn:
    """Once the user has asked for an event study, a fit's only numbered levels are its event times."""
    times = column.event_times or numbered_levels(column.terms.index)
    if not times:
        raise GRRError(
            f"Cannot tell which terms of {repr(name) if name else 'this fit'} are event times. They must be the levels "
            "of one variable, such as i(since, ref=-1) or C(since, Treatment(-1)), with one at 0. Use kind='effects'."
        )
    low, high = _ends(window)
    within = [term for term in sorted(times, key=times.__getitem__) if low <= times[term] <= high]
    if not within:
        raise GRRError(f"window={window!r} holds no event time of {repr(name) if name else 'this fit'}. Widen it.")
    reference = _left_out(list(times.values()))
    facts = column.facts | {"reference": reference if reference is not None and low <= reference <= high else None}
    own_times = {term: times[term] for term in within}
    return replace(column, terms=column.terms.loc[within], facts=facts, event_times=own_times)


def _ends(window: Sequence[float] | None) -> tuple[float, float]:
    try:
        low, high = (-np.inf, np.inf) if window is None else map(float, window)
    except (TypeError, ValueError):
        raise GRRError(f"window={window!r} must be the first and last event time, such as (-3, 3).") from None
    return low, high


def _left_out(times: Sequence[float]) -> float | None:
    """The one period before treatment that has no term, if it is plain which that is."""
    if any(time % 1 for time in times):
        return None
    gaps = set(range(min(int(min(times)), -1), 0)) - set(times)
    return float(gaps.pop()) if len(gaps) == 1 else None


def foreign_series(name: str, column: FitColumn) -> Series:
    table = column.terms[list(_AS_IN_TIDY)].rename(columns=_AS_IN_TIDY)
    table = table.assign(event=table.index.map(column.event_times), group="")
    return Series(name, "", column.outcome, table, reference=column.facts.get("reference"))


def in_shared_rows(
    series: Sequence[Series], columns: Mapping[str, FitColumn], keep: Any, rename: Mapping[str, str] | None
) -> tuple[list[Series], list[str]]:
    """Each series with its terms named for their rows, and the rows that are shown."""
    rows = choose_rows(list(columns.values()), keep, None, rename, Labels(None, str))
    if keep is None:
        rows = [row for row in rows if row.spellings[0] not in _INTERCEPTS] or rows
    names = {
        name: {row.terms[place]: row.label for row in rows if place in row.terms} for place, name in enumerate(columns)
    }
    renamed = []
    for one in series:
        table = one.table[one.table.index.isin(names[one.name])]
        renamed.append(replace(one, table=table.set_axis(pd.Index([names[one.name][term] for term in table.index]))))
    return renamed, list(dict.fromkeys(row.label for row in rows))
