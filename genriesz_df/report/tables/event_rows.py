"""Another package's event study, in the rows of ours."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from ... import messages
from ...core.notices import issue
from .fit_column import FitColumn


def our_spellings(column: FitColumn, columns: Sequence[FitColumn]) -> dict[str, str]:
    """For each event-time term of the column, what our event study calls it: one of the same outcome, if any."""
    ours = [one for one in columns if one.treatment and one.event_times]
    if column.treatment or not ours:
        return {}
    nearest = min(ours, key=lambda one: one.outcome != column.outcome)
    effect = next(iter(nearest.event_times)).rpartition("[")[0]
    return {term: f"{effect}[event={time:g}]" for term, time in column.event_times.items()}


def check_reference_periods(columns: Sequence[FitColumn], rows: Sequence[dict[int, str]]) -> None:
    """Of two event studies that share a row, one leaves out an earlier time that the other estimates."""
    for (place, ours), (other, theirs) in itertools.permutations(enumerate(columns), 2):
        share_a_row = any(row.get(place) in ours.event_times and row.get(other) in theirs.event_times for row in rows)
        if not (share_a_row and ours.treatment and not theirs.treatment):
            continue
        both = [{float(f"{time:g}") for time in one.event_times.values()} for one in (ours, theirs)]
        first = max(map(min, both))
        if unshared := [time for time in both[0] ^ both[1] if first <= time < 0]:
            issue(messages.unlike_reference_periods(column=place + 1, other_column=other + 1, event=max(unshared)))
            return
