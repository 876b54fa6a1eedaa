"""Where a staggered design's effects lie in time, and their aggregates (Callaway and Sant'Anna)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.errors import GRRError
from ..inference.effects import Effects, Estimates


@dataclass(frozen=True)
class CohortPeriod:
    """`lead` counts the periods until treatment starts."""

    cohort: str
    event: float
    lead: int
    group: str = ""


@dataclass(frozen=True)
class Timing:
    """`shares` holds each cohort's share of the units, in the order of `cohorts`, beside each estimator's effects.

    `treated_units` counts the units in treated cells.
    """

    treatment: str
    cells: tuple[CohortPeriod, ...]
    shares: Estimates
    anticipation: int
    reference_event: float | None
    treated_units: int
    is_evenly_spaced: bool = True

    @property
    def cohorts(self) -> list[tuple[str, str]]:
        """Each group's cohorts, as the cells first name them."""
        return list(dict.fromkeys((cell.group, cell.cohort) for cell in self.cells))


@dataclass(frozen=True)
class Aggregation:
    kind: str
    window: tuple[float, float] | None = None


@dataclass(frozen=True)
class Aggregate:
    """Effects that each average some cells. `cells` holds the first cell of each, for its event time and group."""

    effects: Estimates
    cells: tuple[CohortPeriod, ...]


def qualified(name: str, qualifier: str) -> str:
    return f"{name}[{qualifier}]" if qualifier else name


def aggregate(effects: Estimates, timing: Timing, aggregation: Aggregation) -> Aggregate:
    """Cells are weighted by their cohort's share, whose own uncertainty enters by the delta method."""
    members = _members(timing, aggregation)
    cells = len(timing.cells)
    chosen = np.zeros((len(members), cells))
    for row, places in zip(chosen, members.values()):
        row[places] = 1
    place_of = {cohort: place for place, cohort in enumerate(timing.cohorts)}
    of_cohort = np.eye(len(place_of))[[place_of[cell.group, cell.cohort] for cell in timing.cells]]

    def averaged(both: Effects) -> Effects:
        estimates = both.values[:cells]
        shares = of_cohort @ both.values[cells:]
        total = (chosen @ shares)[:, None]
        weights = chosen * shares / total
        values = weights @ estimates
        by_share = (chosen * (estimates - values[:, None]) / total) @ of_cohort
        return both.transform(list(members), values, np.hstack([weights, by_share]))

    averages = Estimates.stack([effects, timing.shares]).map(averaged)
    return Aggregate(averages, tuple(timing.cells[places[0]] for places in members.values()))


def _members(timing: Timing, aggregation: Aggregation) -> dict[str, list[int]]:
    """Each aggregate's name, and the places of its cells."""
    by_event = aggregation.kind == "event"
    low, high = aggregation.window or (-np.inf, np.inf)
    groups = {group: place for place, group in enumerate(dict.fromkeys(cell.group for cell in timing.cells))}
    ranked = sorted(enumerate(timing.cells), key=lambda item: (groups[item[1].group], item[1].event * by_event))
    members: dict[str, list[int]] = {}
    for place, cell in ranked:
        if low <= cell.event <= high and (by_event or cell.event >= 0):
            key = {"event": f"event={cell.event:g}", "cohort": f"cohort={cell.cohort}", "overall": ""}[aggregation.kind]
            members.setdefault(qualified(qualified(timing.treatment, key), cell.group), []).append(place)
    if not members:
        events = sorted({cell.event for cell in timing.cells})
        raise GRRError(
            f"No {'cell' if by_event else 'treated cell'} lies in window={aggregation.window}. Event times run from "
            f"{events[0]:g} to {events[-1]:g}."
        )
    return members
