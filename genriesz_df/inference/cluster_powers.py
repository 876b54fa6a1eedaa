"""(I − H_gg) to a negative power, for every cluster at once, in the space of a regression's columns.

A polynomial in H_gg needs only products with one sparse matrix, however many levels a cluster touches. The few clusters
whose leverage is near one get an eigendecomposition.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import sparse

from ..core.matrices import Array, Matrix

SATURATED = 1e-8  # 1 − h below this: the row or cluster has a coefficient of its own
HEAVY = 0.9  # leverage, above which the polynomial would be long
PRECISION = 1e-9


class ClusterColumns:
    """The whitened features with a separate set of columns for each cluster, and one column for each of its levels.

    `mass` is each row's weight in the regression. A level that lies within one cluster is left out: its residuals add
    up to zero, and the other columns are orthogonal to it.
    """

    def __init__(self, whitened: Array, level: Array | None, unit: Array | None, mass: Array, cluster: Array) -> None:
        self.mass = mass
        self.cluster, distinct = pd.factorize(cluster)
        self.whitened = whitened
        self.cell = np.zeros(len(mass), dtype=np.intp)
        self.unit = np.zeros(len(mass))
        self.bound = np.zeros(len(distinct))
        self.bound += np.bincount(self.cluster, mass * np.einsum("ij,ij->i", whitened, whitened), len(distinct))
        self.own_levels = np.zeros(len(distinct), dtype=bool)
        if level is not None and unit is not None:
            self.cell, cells = pd.factorize(level.astype(np.int64) * len(distinct) + self.cluster)
            share = np.bincount(self.cell, mass * unit**2)
            is_nested = 1 - share <= SATURATED
            self.unit = np.where(is_nested[self.cell], 0.0, unit)
            self.own_levels[cells[is_nested] % len(distinct)] = True
            largest = np.zeros(len(distinct))
            np.maximum.at(largest, cells % len(distinct), np.where(is_nested, 0.0, share))
            self.bound += largest

    def shift(self, pull: Array, power: float) -> tuple[Array, Array]:
        """φ' g(H_g) Σ_g pull · φ for each row, with 1 + λ g(λ) = (1 − λ)^−power; and if its cluster is saturated."""
        is_heavy = self.bound > HEAVY
        shift = np.zeros(len(pull))
        if not is_heavy.all():
            shift = self._by_polynomial(pull * ~is_heavy[self.cluster], power, self.bound[~is_heavy].max())
        is_saturated = self.own_levels.copy()
        heavy_rows = np.flatnonzero(is_heavy[self.cluster])
        heavy_rows = heavy_rows[np.argsort(self.cluster[heavy_rows], kind="stable")]
        for rows in np.split(heavy_rows, np.flatnonzero(np.diff(self.cluster[heavy_rows])) + 1):
            if len(rows):
                shift[rows], has_own_column = self._exactly(rows, pull[rows], power)
                is_saturated[self.cluster[rows[0]]] |= has_own_column
        return shift, is_saturated[self.cluster]

    def _matrix(self) -> Matrix:
        rows, width = self.whitened.shape
        data = np.empty((rows, width + 1))
        data[:, :width] = self.whitened
        data[:, width] = self.unit
        first_cell = len(self.bound) * width
        columns = first_cell + int(self.cell.max(initial=0)) + 1
        kind = np.int32 if max(columns, data.size) < 2**31 else np.int64
        places = (self.cluster * width).astype(kind)[:, None] + np.arange(width + 1, dtype=kind)
        places[:, width] = first_cell + self.cell
        return sparse.csr_matrix(
            (data.ravel(), places.ravel(), np.arange(rows + 1, dtype=kind) * (width + 1)), (rows, columns)
        )

    def _by_polynomial(self, pull: Array, power: float, bound: float) -> Array:
        """Chebyshev's approximation to g on [0, bound], by its three-term recurrence."""
        bound = max(bound, PRECISION)
        root = np.sqrt(1 - bound)
        degree = max(1, int(np.log(PRECISION) / np.log(bound / (1 + root) ** 2)))
        coefficients = chebyshev.Chebyshev.interpolate(lambda x: _growth(x, power), degree, domain=[0, bound]).coef
        matrix = self._matrix()
        transposed = matrix.T
        mass = self.mass * (2 / bound)
        previous = matrix @ (transposed @ pull)
        current = matrix @ (transposed @ (mass * previous)) - previous
        total = coefficients[0] * previous + coefficients[1] * current
        for coefficient in coefficients[2:]:
            following = 2 * (matrix @ (transposed @ (mass * current)) - current) - previous
            previous = current
            current = following
            total += coefficient * current
        return total

    def _exactly(self, rows: Array, pull: Array, power: float) -> tuple[Array, bool]:
        cell = pd.factorize(self.cell[rows])[0]
        dummies = np.zeros((len(rows), cell.max() + 1))
        dummies[np.arange(len(rows)), cell] = self.unit[rows]
        features = np.hstack([self.whitened[rows], dummies])
        _, singular, directions = np.linalg.svd(features * np.sqrt(self.mass[rows])[:, None], full_matrices=False)
        is_saturated = 1 - singular**2 <= SATURATED
        growth = np.where(is_saturated, 0.0, _growth(np.where(is_saturated, 0.0, singular**2), power))
        total = features.T @ pull
        # Directions in which the cluster has no weight have λ = 0, where g is the power.
        solved = power * total + directions.T @ ((growth - power) * (directions @ total))
        return features @ solved, bool(is_saturated.any())


def _growth(leverage: Array, power: float) -> Array:
    leverage = np.maximum(leverage, 1e-300)
    return np.expm1(-power * np.log1p(-leverage)) / leverage
