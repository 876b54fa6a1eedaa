"""An event study as the slopes between its event times, which is what both kinds of restriction limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.matrices import Array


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
