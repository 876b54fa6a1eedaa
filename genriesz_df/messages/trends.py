"""Reasons to doubt an interval that allows for a violation of parallel trends."""

from __future__ import annotations

from ..core.errors import counted
from ..core.notices import warning


@warning()
def last_slope_carried(effect: str, slopes: int, clusters: int) -> str:
    return (
        f"The covariance of the event times, from {clusters:,} clusters or units, is singular or too rough "
        f"to choose weights for {slopes} earlier slopes. The intervals for {effect} carry the last slope "
        "forward, and may be longer than need be. aggregate('event', window=...) takes fewer periods."
    )


@warning()
def noisy_extrapolation(effect: str, tuned: int, clusters: int) -> str:
    """`tuned` weights were chosen by a covariance that rests on `clusters` independent observations."""
    return (
        f"The intervals for {effect} choose {counted(tuned, 'weight')} on earlier periods by a "
        f"covariance from only {clusters} clusters or units, so at small M they may be too short. Take fewer "
        "earlier periods with aggregate('event', window=...), or use kind='relative'."
    )


@warning()
def lone_cohort_in_trend(events: tuple[float, ...]) -> str:
    times = ", ".join(f"{event:g}" for event in events)
    return (
        f"Only cohorts of one unit are seen at event time {times}. Their errors leave out the noise of the treated "
        "side, so that noise passes for a trend. Leave those times out with aggregate('event', window=...), if "
        "others remain."
    )
