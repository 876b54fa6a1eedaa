"""The robust intervals, against the paper's definitions worked out by general solvers."""

import numpy as np
import pytest
from scipy import optimize, stats

from genriesz_df.inference.trends import HybridTest, Slopes, breakdown_value, relative_interval, shortest_extrapolation

BEFORE = 3
SIZE = 6
DIFFERENCES = np.diff(np.insert(np.eye(SIZE), BEFORE, 0, axis=0), axis=0)


def study(seed, shares):
    """Event-time estimates, their covariance, and the same as slopes. `shares` weighs the three effects."""
    random = np.random.default_rng(seed)
    covariance = np.cov(random.normal(size=(SIZE, 20)) + random.normal(size=20))
    values = random.multivariate_normal(np.zeros(SIZE), 2 * covariance)
    loadings = np.append(np.zeros(BEFORE), np.cumsum(shares[::-1])[::-1])
    spread = DIFFERENCES @ covariance @ DIFFERENCES.T
    return values, covariance, Slopes(DIFFERENCES @ values, spread, np.arange(SIZE), BEFORE, loadings)


def accepted_by_programs(values, covariance, shares, steepest, multiple, effect, cutoff):
    """The hybrid test with a linear program for the statistic, and bisection for where its vertex stays optimal."""
    moments = np.vstack([DIFFERENCES[BEFORE:], -DIFFERENCES[BEFORE:]]) - multiple * DIFFERENCES[steepest]
    noise = moments @ covariance @ moments.T
    nuisance = moments[:, BEFORE:] @ np.linalg.svd(shares[None])[2][1:].T
    observed = moments @ values - moments[:, BEFORE:] @ shares * effect / (shares @ shares)

    def dual(moments):
        equalities = np.vstack([np.sqrt(noise.diagonal()), nuisance.T])
        return optimize.linprog(-moments, A_eq=equalities, b_eq=[1, 0, 0])

    best = dual(observed)
    statistic = -best.fun
    if not 0 < statistic < cutoff:
        return statistic <= 0
    error = np.sqrt(best.x @ noise @ best.x)

    def end(outside):
        inside = statistic
        for _ in range(14):
            middle = (inside + outside) / 2
            moved = observed + noise @ best.x / error**2 * (middle - statistic)
            inside, outside = (middle, outside) if -dual(moved).fun < middle + 1e-7 else (inside, middle)
        return inside / error

    return stats.truncnorm.sf(statistic / error, end(-6.0), end(cutoff)) > 0.045 / 0.995


@pytest.mark.parametrize(("seed", "shares", "bound"), [(0, [1, 0, 0], 1.0), (1, [1 / 3] * 3, 0.5), (2, [0, 1, 0], 2.0)])
def test_the_relative_ends_are_where_the_hybrid_test_turns(seed, shares, bound):
    shares = np.array(shares, dtype=float)
    values, covariance, slopes = study(seed, shares)
    pieces = [(place, sign * bound) for place in range(BEFORE) for sign in (1, -1)]

    def accepted(effect):
        cutoffs = (HybridTest.of(slopes, *piece, 0.05).least_favourable for piece in pieces)
        return any(
            accepted_by_programs(values, covariance, shares, *piece, effect, cutoff)
            for piece, cutoff in zip(pieces, cutoffs)
        )

    low, high = relative_interval(slopes, bound, 0.05)
    step = 5e-4 * (high - low)
    assert list(map(accepted, [low - step, low + step, high - step, high + step])) == [False, True, True, False]


def test_the_least_favourable_value_is_a_quantile_of_the_largest_vertex():
    test = HybridTest.of(study(0, [0, 1, 0])[2], 1, 1.5, 0.05)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), test.covariance, 400_000)
    assert np.mean(draws.max(axis=1) > test.least_favourable) == pytest.approx(0.005, abs=4e-4)


@pytest.mark.parametrize("bound", [0, 0.05, 0.3, 3])
def test_the_smooth_interval_is_the_shortest_that_covers(bound):
    shares = np.full(3, 1 / 3)
    values, covariance, slopes = study(3, shares)
    times = np.array([-3, -2, -1, 1, 2, 3])
    bends = np.diff(DIFFERENCES, axis=0)

    def weights(free):
        """On the estimates, such that a straight line cancels."""
        rest = np.array([*free, 0, *shares])
        return rest + np.eye(SIZE)[2] * (rest @ times)

    def half_length(free):
        on_bends = np.linalg.lstsq(bends.T, weights(free), rcond=None)[0]
        error = np.sqrt(weights(free) @ covariance @ weights(free))
        return error * np.sqrt(stats.ncx2.ppf(0.95, 1, max((bound * np.abs(on_bends).sum() / error) ** 2, 1e-12)))

    best = optimize.minimize(half_length, [0.1, 0.1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    found = shortest_extrapolation(slopes, bound, 0.05)
    centre = weights(best.x) @ values
    np.testing.assert_allclose([found.low, found.high], [centre - best.fun, centre + best.fun], atol=1e-4)


def test_the_breakdown_is_the_first_crossing():
    assert breakdown_value(lambda bound: (3 - bound, 3 + bound), 1.0) == pytest.approx(3)
    assert breakdown_value(lambda bound: (-3 - bound, -3 + bound / 1000), 1.0) == pytest.approx(3000)
    assert breakdown_value(lambda bound: (abs(bound - 1.4) - 0.1 if bound < 1.8 else -1, 9), 1.0) == pytest.approx(1.3)
    assert breakdown_value(lambda bound: (1, 2), 1.0) == np.inf
