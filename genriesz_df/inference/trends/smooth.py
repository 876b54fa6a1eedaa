"""Smoothness: the violation's slope changes by at most M a period.

The interval is the shortest of fixed length. It takes from the estimate a weighted mean of the earlier slopes,
carried forward, and is as wide as that estimator's noise and its worst bias ask.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ...core.matrices import Array
from .slopes import Slopes, square_root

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
