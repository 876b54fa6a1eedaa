"""Intervals for an event study's effect, for each size of a violation of parallel trends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from .. import messages
from ..core.errors import GRRError
from ..core.notices import Notice
from ..inference.intervals import critical_value
from ..inference.trends.breakdown import breakdown_value
from ..inference.trends.relative import relative_interval
from ..inference.trends.slopes import Slopes
from ..inference.trends.smooth import is_singular, shortest_extrapolation
from .event_paths import EventPath
from .record import Record

# Each tuned weight shrinks the standard error by about one part in the number of clusters.
HARMLESS_WEIGHTS_PER_CLUSTER = 0.1
MOST_WEIGHTS_PER_CLUSTER = 0.5
FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False, repr=False)
class TrendBounds:
    """`_paths` holds one for each group of `by`."""

    kind: str
    M: tuple[float, ...]
    alpha: float
    _paths: tuple[EventPath, ...]
    _units: int
    _outcome: str
    _cautions: tuple[Notice, ...] = ()

    @property
    def intervals(self) -> pd.DataFrame:
        """A row for each M; with `by`, for each effect and M."""
        table = self._intervals.copy()
        return table if self._paths[0].group else table.droplevel("term")

    @property
    def breakdown(self) -> float | pd.Series:
        """The smallest M whose interval holds zero; with `by`, a Series of them."""
        return self._breakdowns.copy() if self._paths[0].group else float(self._breakdowns.iloc[0])

    @property
    def original(self) -> pd.DataFrame:
        """The estimate and its interval under parallel trends."""
        names = pd.Index([path.name for path in self._paths], name="term")
        estimate = np.array([path.slopes.estimate for path in self._paths])
        error = np.array([path.slopes.error for path in self._paths])
        half = critical_value(np.array([path.degrees for path in self._paths]), self.alpha) * error
        columns = {"estimate": estimate, "std_error": error, "conf_low": estimate - half, "conf_high": estimate + half}
        return pd.DataFrame(columns, index=names)

    @cached_property
    def _intervals(self) -> pd.DataFrame:
        ends = [ends for path in self._paths for ends in map(self._interval_of(path), self.M)]
        rows = [(path.name, bound) for path in self._paths for bound in self.M]
        index = pd.MultiIndex.from_tuples(rows, names=["term", "M"])
        return pd.DataFrame(ends, index=index, columns=["conf_low", "conf_high"])

    @cached_property
    def _breakdowns(self) -> pd.Series:
        values = {
            path.name: breakdown_value(self._interval_of(path), _bound_that_matters(self.kind, path.slopes))
            for path in self._paths
        }
        return pd.Series(values, name="breakdown").rename_axis("term")

    def _clusters(self, path: EventPath) -> int:
        return int(min(path.degrees + 1, self._units))

    def _interval_of(self, path: EventPath) -> Callable[[float], tuple[float, float]]:
        # The theory is normal. Widened by t's ratio to the normal, no violation gives the usual interval.
        widening = critical_value(path.degrees, self.alpha) / special.ndtri(1 - self.alpha / 2)
        slopes = replace(path.slopes, covariance=widening**2 * path.slopes.covariance)
        if self.kind == "relative":
            return lambda bound: relative_interval(slopes, bound, self.alpha)
        tunes = _can_tune(slopes, self._clusters(path))

        def smooth(bound: float) -> tuple[float, float]:
            shortest = shortest_extrapolation(slopes, bound, self.alpha, tunes)
            return shortest.low, shortest.high

        return smooth


def default_bounds(kind: str, paths: Sequence[EventPath]) -> tuple[float, ...]:
    """Five from zero. A change of slope is in the outcome's units, so its steps are a round share of the error."""
    step = 0.5 if kind == "relative" else float(f"{_bound_that_matters(kind, paths[0].slopes) / 2:.1g}")
    return tuple(float(f"{step * count:.3g}") for count in range(5))


def check_has_noise(paths: Sequence[EventPath]) -> None:
    for path in paths:
        slopes = path.slopes
        if not (np.isfinite(slopes.covariance).all() and slopes.error > 1e-13 * np.abs(slopes.values).max()):
            raise GRRError(
                f"{path.name} or another event time has no standard error, so there is no interval to widen. Check "
                "bse, and leave such times out with aggregate('event', window=...)."
            )


def doubts(events: Record, bounds: TrendBounds) -> tuple[Notice, ...]:
    found: list[Notice] = []
    if lone := sorted({event for path in bounds._paths for event in _lone_events(events, path)}):
        found.append(messages.lone_cohort_in_trend(tuple(lone)))
    for path in bounds._paths if bounds.kind == "smooth" else ():
        clusters = bounds._clusters(path)
        if path.slopes.before == 1:
            continue
        if not _can_tune(path.slopes, clusters):
            found.append(messages.last_slope_carried(path.name, path.slopes.before, clusters))
            continue
        tuned = shortest_extrapolation(path.slopes, min(bounds.M), bounds.alpha).tuned
        if tuned > HARMLESS_WEIGHTS_PER_CLUSTER * clusters:
            found.append(messages.noisy_extrapolation(path.name, tuned, clusters))
    return tuple(found)


def _can_tune(slopes: Slopes, clusters: int) -> bool:
    """Weights that are chosen by a poor covariance find combinations that only seem to be precise."""
    most = HARMLESS_WEIGHTS_PER_CLUSTER if clusters < FEW_CLUSTERS else MOST_WEIGHTS_PER_CLUSTER
    return slopes.before - 1 <= most * clusters and not is_singular(slopes)


def _lone_events(events: Record, path: EventPath) -> list[float]:
    """The event times that matter to the interval, and at which every cohort is one unit."""
    assert events.timing is not None
    cells = zip(events.timing.cells, events.fits)
    shared = {cell.event for cell, fit in cells if cell.group == path.group and fit.counts[1] > 1}
    return [event for event in path.events if event <= path.averaged[-1] and event not in shared]


def _bound_that_matters(kind: str, slopes: Slopes) -> float:
    """For smoothness, the M at which the bias can be one standard error."""
    if kind == "relative":
        return 1.0
    return slopes.error / float(slopes.loadings @ (slopes.midpoints - slopes.midpoints[slopes.before - 1]))
