"""Relative magnitudes: no later slope of the violation exceeds M times the steepest earlier one.

The restriction is a union of polyhedra, one for each earlier slope and sign that might be the steepest. Each is tested
by the hybrid of Andrews, Roth and Pakes, on the inequalities that hold an effect: ±(slope - effect's slope) <= limit.

The statistic is a linear program in the effects that are not in question. Its dual has few vertices, and they are
known: the inequalities of one sign, added up by the loadings; and any one period's pair, in which the effect cancels.
All are functions of two normal variables, the estimate and the limit. So no program is solved, and nothing is drawn.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ...core.matrices import Array
from .slopes import Slopes, square_root

FIRST_STAGE_SHARE = 0.1  # of alpha, spent on the least favourable test
_POINTS = 257
_REFINEMENTS = 4  # each narrows an end 256 times
_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
_DIRECTIONS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


def relative_interval(slopes: Slopes, bound: float, alpha: float) -> tuple[float, float]:
    """The least and the greatest effect that some polyhedron's test accepts."""
    tests = [HybridTest.of(slopes, place, sign * bound, alpha) for place in range(slopes.before) for sign in (1, -1)]
    return slopes.estimate - _furthest(tests, 1), slopes.estimate + _furthest(tests, -1)


@dataclass(frozen=True)
class HybridTest:
    """At a bias, which is the estimate less the effect, the dual's vertices are `intercepts + gradients * bias`.

    The first vertex limits the bias from above, and the second from below.
    """

    intercepts: Array
    gradients: Array
    covariance: Array
    least_favourable: float
    conditional_alpha: float

    @classmethod
    def of(cls, slopes: Slopes, steepest: int, multiple: float, alpha: float) -> HybridTest:
        """For the polyhedron whose limit is `multiple` times the slope at `steepest`."""
        later = slice(slopes.before, None)
        limit = multiple * np.eye(len(slopes.values))[steepest]
        variances = slopes.covariance.diagonal()[later] + limit @ slopes.covariance @ limit
        cross = 2 * slopes.covariance[later] @ limit
        floor = 1e-16 * variances.max()  # an inequality without noise has no scale of its own
        above = np.sqrt(np.maximum(variances - cross, floor))
        below = np.sqrt(np.maximum(variances + cross, floor))
        loadings = slopes.loadings[later]
        # The pairs' vertices lie on one line, so only the outer two can bind.
        vertices = np.array(
            [
                np.array([1, -loadings.sum()]) / (loadings @ above),
                np.array([-1, -loadings.sum()]) / (loadings @ below),
                [0, -2 / (above + below).min()],
                [0, -2 / (above + below).max()],
            ]
        )
        both = np.array([slopes.loadings, limit])
        spread = vertices @ square_root(both @ slopes.covariance @ both.T).T
        first_stage = FIRST_STAGE_SHARE * alpha
        return cls(
            intercepts=vertices[:, 1] * (limit @ slopes.values),
            gradients=vertices[:, 0],
            covariance=spread @ spread.T,
            least_favourable=_quantile_of_maximum(spread, first_stage),
            conditional_alpha=(alpha - first_stage) / (1 - first_stage),
        )

    def accepts(self, biases: Array) -> Array:
        """Given which vertex is largest, and all that is independent of it, the statistic is a truncated normal."""
        values = self.intercepts + np.outer(biases, self.gradients)
        best = values.argmax(axis=1)
        statistic = values.max(axis=1)
        variance = self.covariance.diagonal()[best]
        with np.errstate(all="ignore"):
            pull = self.covariance[best] / variance[:, None]
            overtaken_at = (values - pull * statistic[:, None]) / (1 - pull)
            lowest = np.where(pull < 1 - 1e-10, overtaken_at, -np.inf).max(axis=1)
            highest = np.where(pull > 1 + 1e-10, overtaken_at, np.inf).min(axis=1)
            highest = np.minimum(highest, self.least_favourable)
            tails = special.log_ndtr(-np.array([lowest, statistic, highest]) / np.sqrt(variance))
            p_value = np.exp(tails[1] - tails[0]) * np.expm1(tails[2] - tails[1]) / np.expm1(tails[2] - tails[0])
        return (statistic <= 0) | ((statistic < self.least_favourable) & (p_value > self.conditional_alpha))

    def first_stage_reach(self, side: int) -> float:
        """How far `side` times the bias can go before the first stage rejects."""
        vertex = 0 if side > 0 else 1
        return float((self.least_favourable - self.intercepts[vertex]) / abs(self.gradients[vertex]))

    def reach(self, side: int, beyond: float) -> float:
        """The largest `side` times the bias that is accepted, or `beyond` if that is more."""
        furthest = self.first_stage_reach(side)
        if furthest <= beyond:
            return beyond
        # The accepted biases need not be an interval: where two vertices tie there can be a narrow island.
        ties = side * self._ties()
        ties = np.add.outer(ties, np.array([-1e-9, 1e-9]) * furthest).ravel()
        points = np.union1d(np.linspace(beyond, furthest, _POINTS), ties[(beyond < ties) & (ties < furthest)])
        for _ in range(_REFINEMENTS):
            accepted = np.flatnonzero(self.accepts(side * points[:-1]))
            if not len(accepted):
                break
            beyond = float(points[accepted[-1]])
            points = np.linspace(beyond, points[accepted[-1] + 1], _POINTS)
        return beyond

    def _ties(self) -> Array:
        """The biases at which one of the first two vertices equals another."""
        with np.errstate(all="ignore"):
            ties = (self.intercepts - self.intercepts[:2, None]) / (self.gradients[:2, None] - self.gradients)
        return ties[np.isfinite(ties)]


def _furthest(tests: list[HybridTest], side: int) -> float:
    # No bias is always accepted, where the sign agrees with the slope's.
    reach = 0.0
    for test in sorted(tests, key=lambda test: -test.first_stage_reach(side)):
        reach = test.reach(side, reach)
    return reach


def _quantile_of_maximum(spread: Array, tail: float) -> float:
    """What max(spread @ z) exceeds with probability `tail`, for two standard normals z, in polar coordinates."""
    heights = (spread @ _DIRECTIONS).max(axis=0)
    heights = heights[heights > 1e-12 * heights.max()]

    def excess(value: float) -> float:
        return float(np.exp(-0.5 * (value / heights) ** 2).sum() / len(_ANGLES) - tail)

    return float(optimize.brentq(excess, 0, 40 * heights.max(), xtol=1e-12 * heights.max()))
