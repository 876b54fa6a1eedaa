"""Intervals for an event study under bounded violations of parallel trends (Rambachan and Roth, 2023)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..core.matrices import Array

# An event study as the slopes between its event times, which is what both kinds of restriction limit.


@dataclass(frozen=True)
class Slopes:
    """In order of time. The first `before` of them end by the reference period, and so hold no effect.

    `midpoints` places each in periods. The effect in question is `loadings @ values`, where the loadings are zero
    before the reference period and never negative.
    """

    values: Array
    covariance: Array
    midpoints: Array
    before: int
    loadings: Array

    @property
    def estimate(self) -> float:
        return float(self.loadings @ self.values)

    @property
    def error(self) -> float:
        return float(np.sqrt(max(self.loadings @ self.covariance @ self.loadings, 0)))


def square_root(covariance: Array) -> Array:
    """R with R'R = covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


# The smallest violation at which an interval reaches zero.


_DOUBLINGS = 40
_STEPS = 16


def breakdown_value(interval: Callable[[float], tuple[float, float]], scale: float) -> float:
    """`interval` takes M, and `scale` is an M that would matter. Infinite if no M is enough."""
    low, high = interval(0.0)
    if low <= 0 <= high:
        return 0.0

    def clearance(bound: float) -> float:
        """Of the end that starts nearer to zero, so that an interval which passes over zero is seen."""
        ends = interval(bound)
        return ends[0] if low > 0 else -ends[1]

    enough = next((bound for bound in scale * 2.0 ** np.arange(-6, _DOUBLINGS) if clearance(bound) <= 0), None)
    if enough is None:
        return np.inf
    # The intervals need not be nested, so the first crossing is looked for.
    steps = np.linspace(0, enough, _STEPS + 1)
    first = next(place for place in range(1, _STEPS + 1) if clearance(steps[place]) <= 0)
    return float(optimize.brentq(clearance, steps[first - 1], steps[first], xtol=1e-9 * enough))


# Relative magnitudes: no later slope of the violation exceeds M times the steepest earlier one. The restriction is a
# union of polyhedra, one for each earlier slope and sign that might be the steepest. Each is tested by the hybrid of
# Andrews, Roth and Pakes, on the inequalities that hold an effect: ±(slope - effect's slope) <= limit. The statistic is
# a linear program in the effects that are not in question. Its dual has few vertices, and they are known: the
# inequalities of one sign, added up by the loadings; and any one period's pair, in which the effect cancels. All are
# functions of two normal variables, the estimate and the limit. So no program is solved, and nothing is drawn.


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


# Smoothness: the violation's slope changes by at most M a period. The interval is the shortest of fixed length. It
# takes from the estimate a weighted mean of the earlier slopes, carried forward, and is as wide as that estimator's
# noise and its worst bias ask.


_LOG_PRICES = (-25.0, 10.0)  # of squared bias against variance; the best is near 1 for a small bias, and then falls


@dataclass(frozen=True)
class Extrapolation:
    """An estimator's `weights` on the slopes, and its interval.

    `tuned` counts the earlier changes of slope whose weight was chosen by the covariance.
    """

    weights: Array
    low: float
    high: float
    tuned: int


def is_singular(slopes: Slopes) -> bool:
    """Whether some extrapolation would seem to have no noise, or two would seem to be the same."""
    last, bends = _estimators(slopes)
    both = np.vstack([last, bends])
    covariance = both @ slopes.covariance @ both.T
    values = np.linalg.eigvalsh(covariance)
    return bool(values[0] <= 1e-11 * values[-1])


def shortest_extrapolation(slopes: Slopes, bound: float, alpha: float, tunes: bool = True) -> Extrapolation:
    """Unless it `tunes`, it carries the last earlier slope forward, whatever the covariance."""
    last, bends = _estimators(slopes)
    root = square_root(slopes.covariance) / slopes.error
    relative_bound = bound / slopes.error

    def noise_and_bias(weights: Array) -> tuple[float, float]:
        # Weights that add up to zero are weights on the changes of slope, each of which may be at its limit.
        worst = np.abs(np.cumsum(weights)[:-1]) @ np.diff(slopes.midpoints)
        return max(float(np.linalg.norm(root @ weights)), 1e-12), float(relative_bound * worst)

    signed = np.vstack([bends, -bends])
    least_bias = noise_and_bias(last)[1]

    def amounts_at(log_price: float) -> Array:
        """The least variance plus priced squared bias. The bias is linear in the amounts, which are not negative."""
        scale = np.exp(log_price / 2)
        design = np.vstack([root @ signed.T, np.full(len(signed), scale * relative_bound)])
        return optimize.nnls(design, -np.append(root @ last, scale * least_bias), maxiter=100 * len(signed))[0]

    def mispricing(log_price: float) -> float:
        """Zero where the length trades bias for noise at this very price. The length is convex, so that is best."""
        noise, bias = noise_and_bias(last + amounts_at(log_price) @ signed)
        ratio = float(np.clip(bias / noise, 1e-8, 1e8))  # beyond, one of the two is lost in rounding
        critical = folded_normal_quantile(ratio, alpha)
        gradient = np.tanh(ratio * critical)
        return float(log_price - np.log(gradient / ratio / (critical - ratio * gradient)))

    if not tunes or not len(bends):
        amounts = np.zeros(len(signed))
    elif bound == 0:
        free = np.linalg.lstsq(root @ bends.T, -root @ last, rcond=None)[0]
        amounts = np.maximum(np.append(free, -free), 0)
    else:
        amounts = amounts_at(optimize.brentq(mispricing, *_LOG_PRICES, xtol=1e-9))
    weights = last + amounts @ signed
    noise, bias = noise_and_bias(weights)
    half = slopes.error * noise * folded_normal_quantile(bias / noise, alpha)
    centre = float(weights @ slopes.values)
    return Extrapolation(weights, centre - half, centre + half, tuned=int(np.count_nonzero(amounts)))


def folded_normal_quantile(mean: float, alpha: float) -> float:
    """What |N(mean, 1)| exceeds with probability alpha."""

    def excess(margin: float) -> float:
        return float(special.ndtr(-margin) + special.ndtr(-margin - 2 * mean) - alpha)

    return mean + float(optimize.brentq(excess, -special.ndtri(alpha) - 0.1, -special.ndtri(alpha / 2) + 0.1))


def _estimators(slopes: Slopes) -> tuple[Array, Array]:
    """As weights on the slopes: the estimate less the last earlier slope carried on, and each earlier bend."""
    identity = np.eye(len(slopes.values))[: slopes.before]
    last = slopes.loadings - slopes.loadings.sum() * identity[-1]
    return last, np.diff(identity, axis=0) / np.diff(slopes.midpoints[: slopes.before])[:, None]
