"""Intervals that cover whatever the bias, up to a bound (Armstrong and Kolesár, 2020; Noack and Rothe, 2024)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core.matrices import Array
from .hypotheses import ConfidenceSet
from .intervals import LEAST_TAIL, upper_quantile, upper_tail

ANGLES = 4001


def _p_value(statistic: Array | float, bias: Array | float, degrees: float) -> Array:
    """That of a t statistic whose mean may be as far from zero as the `bias`."""
    return upper_tail(np.abs(statistic) - bias, degrees) + upper_tail(np.abs(statistic) + bias, degrees)


def _as_statistic(p_value: float, degrees: float) -> float:
    return upper_quantile(max(p_value / 2, LEAST_TAIL), degrees)


@dataclass(frozen=True)
class BiasAware:
    value: float
    error: float
    bias: float
    degrees: float

    def interval(self, critical: float) -> tuple[float, float]:
        from scipy.optimize import brentq

        alpha, shift = 2 * upper_tail(critical, self.degrees), self.bias / self.error
        half = self.error * brentq(lambda t: _p_value(t, shift, self.degrees) - alpha, 0, shift + critical + 1)
        return self.value - half, self.value + half

    @property
    def statistic(self) -> float:
        return _as_statistic(
            float(_p_value(self.value / self.error, self.bias / self.error, self.degrees)), self.degrees
        )


@dataclass(frozen=True)
class BiasAwareRatio:
    """Anderson and Rubin's test, where the reduced form and the first stage each have a `bias` at worst."""

    values: Array
    covariance: Array
    bias: Array
    degrees: float

    def _p_values(self, effects: Array | float) -> Array:
        weights = np.array(np.broadcast_arrays(1.0, -effects))
        error = np.sqrt(np.einsum("i...,ij,j...->...", weights, self.covariance, weights))
        return _p_value(self.values @ weights / error, self.bias @ np.abs(weights) / error, self.degrees)

    def accepted(self, alpha: float) -> ConfidenceSet:
        """A grid of angles about the estimate spans the whole line, and brackets each end."""
        from scipy.optimize import brentq

        ratio = self.values[0] / self.values[1]
        unit = np.sqrt([1, -ratio] @ self.covariance @ [1, -ratio]) / abs(self.values[1])
        grid = ratio + unit * np.tan(np.linspace(-1, 1, ANGLES) * (np.pi / 2 - 1e-9))
        is_accepted = self._p_values(grid) >= alpha
        turns = np.flatnonzero(np.diff(is_accepted))
        ends = [brentq(lambda own: self._p_values(own) - alpha, *grid[at : at + 2], xtol=1e-12 * unit) for at in turns]
        return ConfidenceSet(tuple(pairwise([-np.inf, *ends, np.inf]))[int(not is_accepted[0]) :: 2])

    def interval(self, critical: float) -> tuple[float, float]:
        found = self.accepted(float(2 * upper_tail(critical, self.degrees))).intervals
        return found[0][0], found[-1][1]

    @property
    def statistic(self) -> float:
        return _as_statistic(float(self._p_values(0.0)), self.degrees)
