"""Reasons to doubt an interval that allows for a violation of parallel trends."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted
from .base import Caution


@dataclass(frozen=True)
class LastSlopeCarried(Caution):
    effect: str
    slopes: int
    clusters: int

    def __str__(self) -> str:
        return (
            f"The covariance of the event times, from {self.clusters:,} clusters or units, is singular or too rough "
            f"to choose weights for {self.slopes} earlier slopes. The intervals for {self.effect} carry the last slope "
            "forward, and may be longer than need be. aggregate('event', window=...) takes fewer periods."
        )


@dataclass(frozen=True)
class NoisyExtrapolation(Caution):
    """`tuned` weights were chosen by a covariance that rests on `clusters` independent observations."""

    effect: str
    tuned: int
    clusters: int

    def __str__(self) -> str:
        return (
            f"The intervals for {self.effect} choose {counted(self.tuned, 'weight')} on earlier periods by a "
            f"covariance from only {self.clusters} clusters or units, so at small M they may be too short. Take fewer "
            "earlier periods with aggregate('event', window=...), or use kind='relative'."
        )


@dataclass(frozen=True)
class LoneCohortInTrend(Caution):
    events: tuple[float, ...]

    def __str__(self) -> str:
        times = ", ".join(f"{event:g}" for event in self.events)
        return (
            f"Only cohorts of one unit are seen at event time {times}. Their errors leave out the noise of the treated "
            "side, so that noise passes for a trend. Leave those times out with aggregate('event', window=...), if "
            "others remain."
        )
