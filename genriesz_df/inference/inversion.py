"""Intervals that are the values which a test accepts, where an estimate's error is far from normal."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..core.matrices import Array
from .hypotheses import anderson_rubin
from .intervals import Inference

# Below this first-stage F, the t test of a LATE can reject too often (Lee, McCrary, Moreira and Porter, 2022).
STRONG_FIRST_STAGE = 104.7
MOST_DEVIATIONS = 40


class Inversion(Protocol):
    def interval(self, critical: float) -> tuple[float, float]: ...

    @property
    def statistic(self) -> float:
        """The critical value at which zero is just accepted."""


@dataclass(frozen=True)
class AndersonRubin:
    """Of a reduced form and its first stage. The interval spans the set, so two rays give the whole line."""

    values: Array
    covariance: Array

    def interval(self, critical: float) -> tuple[float, float]:
        found = anderson_rubin(self.values, self.covariance, critical).intervals
        return found[0][0], found[-1][1]

    @property
    def statistic(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.abs(self.values[0]) / np.sqrt(self.covariance[0, 0]))


@dataclass(frozen=True)
class Steps:
    """An arm's distribution function about one quantile, in bins that each run from `lows` to `highs`.

    `offsets` is its height at the top of each, less the quantile's, over the density. So it is in the units of the
    quantile's standard error. `mass` is the share of the arm at the quantile, if that is a mass point.
    """

    lows: Array
    highs: Array
    offsets: Array
    mass: float

    def band(self, half: float) -> tuple[float, float]:
        low, high = self.offsets.searchsorted([-half, half]).clip(max=len(self.offsets) - 1)
        return float(self.lows[low]), float(self.highs[high])


@dataclass(frozen=True)
class QuantileBands:
    """An arm's quantile, less any control's. Each may lie wherever its distribution function's band reaches it."""

    value: float
    steps: tuple[Steps, ...]
    errors: Array

    def interval(self, critical: float) -> tuple[float, float]:
        (low, high), *control = (own.band(critical * error) for own, error in zip(self.steps, self.errors))
        for control_low, control_high in control:
            low, high = low - control_high, high - control_low
        return min(low, self.value), max(high, self.value)

    @property
    def statistic(self) -> float:
        rejected, accepted = 0.0, float(MOST_DEVIATIONS)
        for _ in range(45):
            middle = (rejected + accepted) / 2
            low, high = self.interval(middle)
            rejected, accepted = (rejected, middle) if low <= 0 <= high else (middle, accepted)
        return rejected


@dataclass(frozen=True)
class Inverted(Inference):
    """The effects at some places have the statistics and intervals of their `inversions`."""

    inversions: Mapping[int, Inversion] = field(default_factory=dict)

    @property
    def statistics(self) -> Array:
        statistics = super().statistics
        for place, own in self.inversions.items():
            statistics[place] = np.sign(self.values[place]) * own.statistic
        return statistics

    def interval(self, alpha: float) -> tuple[Array, Array]:
        low, high = super().interval(alpha)
        critical = self.critical_values(alpha)
        for place, own in self.inversions.items():
            low[place], high[place] = own.interval(critical[place])
        return low, high


def inverted(inference: Inference, inversions: Mapping[int, Inversion]) -> Inference:
    return Inverted(**vars(inference), inversions=inversions) if inversions else inference


def of_weak_stages(stages: Inference) -> dict[int, Inversion]:
    """`stages` has each LATE's reduced form, and then its first stage."""
    weak = np.flatnonzero(stages.statistics[1::2] ** 2 < STRONG_FIRST_STAGE).tolist()
    pairs = {place: slice(2 * place, 2 * place + 2) for place in weak}
    return {place: AndersonRubin(stages.values[pair], stages.covariance[pair, pair]) for place, pair in pairs.items()}
