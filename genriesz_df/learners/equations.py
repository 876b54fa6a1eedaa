"""The estimating equations of parametric models, through which their own noise enters the influence.

The notation is that of docs/method.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.matrices import Array, Matrix, column_sums, times
from ..generators.losses import expit
from ..samples.rows import Rows
from .layouts import Layout


@dataclass(frozen=True)
class Correction:
    """c, with the mean that it adds to P and the mean that it takes from R."""

    coefficients: Array
    added_to_plug_in: float
    taken_from_residual: float
    mean_residual: float = 0.0


@dataclass(frozen=True)
class WeightEquation(ABC):
    """`root` is L with L L' = H⁻¹ for the α′-weighted regression on the layout's features, which sets the leverage.

    `category_root` is the same with no penalty on categories, where they have one.
    """

    layout: Layout
    root: Matrix
    category_root: Array | None = field(default=None, kw_only=True)

    @abstractmethod
    def moments(self, rows: Rows, omega: Array, slope: Array, residual: Array) -> Any:
        """Block sums for `correction`. The three arrays are on the layout's rows, and the residual has α's sign."""

    @abstractmethod
    def correction(self, moments: Any, total: float, supplied: Callable[[], Array]) -> Correction:
        """`supplied` gives the mean of ω φ."""

    @abstractmethod
    def explain(self, rows: Rows, omega: Array, correction: Correction, plug_in: Array, remainder: Array) -> Array:
        """The part of the residual that the weights' fit absorbs, on the layout's rows.

        What the equation asks of the other rows is added to `plug_in` and `remainder`.
        """


@dataclass(frozen=True)
class BalanceEquation(WeightEquation):
    """mean[α φ − m(W, φ)] + the penalty's slope = 0. `demand` is the mean of m(W, φ) over the `points`."""

    points: tuple[int, ...]
    demand: Array

    def moments(self, rows: Rows, omega: Array, slope: Array, residual: Array) -> Array:
        weight = rows.weight[rows.of_side(self.layout.side)]
        return column_sums(self.layout.observed(rows), weight * slope * residual)

    def correction(self, moments: Array, total: float, supplied: Callable[[], Array]) -> Correction:
        c = self.root @ (self.root.T @ moments) / total
        return Correction(c, float(self.demand @ c), float(supplied() @ c))

    def explain(self, rows: Rows, omega: Array, correction: Correction, plug_in: Array, remainder: Array) -> Array:
        layout = self.layout
        point = rows.points[self.points[0]]
        if len(self.points) == 1 and layout.stays_put(rows, point):
            index = times(layout.features(point.inputs), correction.coefficients)
            plug_in += index * (rows.share * point.coefficient)
            return index[rows.of_side(layout.side)]
        plug_in += layout.at_points(rows, self.points, correction.coefficients)
        return times(layout.observed(rows), correction.coefficients)


@dataclass(frozen=True)
class LogitEquation(WeightEquation):
    """The likelihood score of the log odds against the arm, on the rows of `sides`, and the weights' normalisation."""

    coefficients: Array
    likelihood_root: Array
    sides: tuple[int, ...]

    def moments(self, rows: Rows, omega: Array, slope: Array, residual: Array) -> tuple[Any, ...]:
        own = self.layout.observed(rows)
        weight = rows.weight[rows.of_side(self.layout.side)]
        features = self.layout.features(rows.observed)
        score = features.T @ (rows.weight * self._error(rows, features))
        return (
            own.T @ (weight * slope * residual),
            own.T @ (weight * slope),
            weight @ (omega * residual),
            weight @ omega,
            score,
        )

    def correction(self, moments: tuple[Any, ...], total: float, supplied: Callable[[], Array]) -> Correction:
        slope_moment, slope_sum, weighted_residual, mass, score = moments
        mean_residual = weighted_residual / mass
        c = self.likelihood_root @ (self.likelihood_root.T @ (slope_moment - mean_residual * slope_sum)) / total
        return Correction(c, mean_residual, (weighted_residual - score @ c) / total, mean_residual)

    def explain(self, rows: Rows, omega: Array, correction: Correction, plug_in: Array, remainder: Array) -> Array:
        features = self.layout.features(rows.observed)
        score = self._error(rows, features) * (features @ correction.coefficients)
        plug_in += rows.share * correction.mean_residual
        remainder += score * (rows.side != self.layout.side)
        own_score = score[rows.of_side(self.layout.side)]
        return correction.mean_residual - np.divide(own_score, omega, out=np.zeros(len(omega)), where=omega > 0)

    def _error(self, rows: Rows, features: Array) -> Array:
        is_other = rows.side != self.layout.side
        return (is_other - expit(features @ self.coefficients)) * np.isin(rows.side, self.sides)


@dataclass(frozen=True)
class OutcomeEquation:
    """mean[ψ e] = the penalty's slope. `mean_slope` gives dγ/d(index) from γ, and is None for a linear model."""

    layout: Layout
    root: Matrix
    mean_slope: Callable[[Array], Array] | None = None
    category_root: Array | None = None
