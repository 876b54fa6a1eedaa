"""A staggered design's event-time effects, read as a path through the reference period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.errors import GRRError
from ..core.matrices import Array
from ..inference.trends.slopes import Slopes
from .changes import aggregated
from .record import Record
from .timing import Timing, qualified

AVERAGE = "average"
_SAME_TIME = 1e-6  # event times are named to six digits


@dataclass(frozen=True)
class EventPath:
    """One group's. `events` are the times that it uses, and `averaged` those whose mean effect is in question.

    `period` is the shortest step between event times. `degrees` of freedom are the fewest among its effects.
    """

    name: str
    group: str
    slopes: Slopes
    events: tuple[float, ...]
    averaged: tuple[float, ...]
    reference: float
    period: float
    degrees: float


def event_study(record: Record) -> Record:
    record.require_own_effects("trend_sensitivity()")
    record.require_support("trend_sensitivity")
    if record.timing is None:
        raise GRRError("trend_sensitivity() needs grr.did with more than two periods, to see earlier trends.")
    if record.aggregation is None:
        return aggregated(record, "event")
    if record.aggregation.kind != "event":
        raise GRRError(
            f"trend_sensitivity() is for effects by event time, and this is aggregate({record.aggregation.kind!r}). "
            "Use aggregate('event').trend_sensitivity(event='average') for their mean."
        )
    return record


def event_paths(events: Record, event: float | str) -> list[EventPath]:
    assert events.aggregate is not None
    groups = dict.fromkeys(cell.group for cell in events.aggregate.cells)
    paths = []
    for group in events.groups or groups:
        try:
            paths.append(_path(events, group, event))
        except GRRError as error:
            if group:
                error.args = (f"In {group}: {error} Or fit without this group.",)
            raise
    return paths


def _path(events: Record, group: str, event: float | str) -> EventPath:
    timing = events.timing
    assert timing is not None and events.aggregate is not None
    cells = events.aggregate.cells
    # A universal base period has no cell of its own.
    is_varying = any(cell.lead == timing.anticipation + 1 for cell in timing.cells)
    reference = _varying_reference(timing) if is_varying else _universal_reference(timing)
    period = float(np.diff(np.unique([reference, *(cell.event for cell in timing.cells)])).min())
    # Under a varying base, the effects from event 0 on already hold the changes during anticipation.
    places = [
        place
        for place, cell in enumerate(cells)
        if cell.group == group and not (is_varying and reference < cell.event < 0)
    ]
    times = np.array([cells[place].event for place in places])
    before = int(np.count_nonzero(times <= reference))
    if not before:
        raise GRRError(
            "There is no effect before treatment to measure a trend by. That takes two untreated periods, before any "
            "anticipation, and a window= that holds them."
        )
    is_averaged = _chosen(times, before, event)
    knots = np.insert(times, before, reference)
    changes = np.diff(np.insert(np.eye(len(times)), before, 0, axis=0), axis=0)
    starts = knots[:-1].copy()
    ends = knots[1:].copy()
    if is_varying:  # each earlier effect is itself the change over one period
        changes[:before] = np.eye(len(times))[:before]
        starts[:before] = times[:before] - period
        ends[:before] = times[:before]
    lengths = (ends - starts) / period
    to_slopes = changes / lengths[:, None]
    loadings = lengths * np.cumsum(is_averaged[::-1])[::-1] / is_averaged.sum()
    loadings[:before] = 0
    inference = events.inference()
    slopes = Slopes(
        values=to_slopes @ inference.values[places],
        covariance=to_slopes @ inference.covariance[np.ix_(places, places)] @ to_slopes.T,
        midpoints=(starts + ends) / 2 / period,
        before=before,
        loadings=loadings,
    )
    label = AVERAGE if event == AVERAGE else f"{times[is_averaged][0]:g}"
    return EventPath(
        name=qualified(qualified(timing.treatment, f"event={label}"), group),
        group=group,
        slopes=slopes,
        events=tuple(times.tolist()),
        averaged=tuple(times[is_averaged].tolist()),
        reference=reference,
        period=period,
        degrees=float(inference.degrees[places].min()),
    )


def _chosen(times: Array, before: int, event: float | str) -> Array:
    later = times[before:]
    is_chosen = later >= 0 if event == AVERAGE else np.isclose(later, event, rtol=10 * _SAME_TIME, atol=_SAME_TIME)
    if not (later >= 0).any():
        raise GRRError("There is no effect from event time 0 on. Aggregate with a window= that holds some.")
    if not is_chosen.any():
        raise GRRError(
            f"event={event!r} is not an event time after the reference period. Choose among "
            f"{', '.join(f'{time:g}' for time in later)}, or 'average'."
        )
    return np.append(np.zeros(before, dtype=bool), is_chosen)


def _universal_reference(timing: Timing) -> float:
    if timing.reference_event is None:
        raise _uneven("the cohorts' reference periods lie at different event times")
    return timing.reference_event


def _varying_reference(timing: Timing) -> float:
    steps = np.array([-cell.event / cell.lead for cell in timing.cells if cell.lead])
    # A file of format 1 does not say how its periods are spaced, but its cells show every step after the first.
    if not timing.is_evenly_spaced or np.ptp(steps) > _SAME_TIME * steps.max():
        raise _uneven("the changes of base_period='varying' span different lengths of time")
    return next(cell.event for cell in timing.cells if cell.lead == timing.anticipation + 1)


def _uneven(consequence: str) -> GRRError:
    return GRRError(
        f"The periods are unevenly spaced, so {consequence}, and the effects do not trace one trend. To count every "
        "step as one period, number the periods 1, 2, 3, ... in time= and cohort=, and fit again."
    )
