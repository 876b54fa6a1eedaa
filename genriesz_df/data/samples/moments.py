"""Weighted means and variances of columns by side, and the scaling that follows from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.matrices import Array, Matrix, column_squares, column_sums, squared
from .rows import BySide

MANY_CELLS = 50_000


@dataclass(frozen=True)
class Moments:
    """A row for each side. Adding merges two sets of rows without losing digits to a large mean."""

    count: Array
    weight: Array
    squared_weight: Array
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: BySide, matrix: Matrix, sides: int, weight: Array | None = None) -> Moments:
        weight = rows.weight if weight is None else weight
        sizes, mean, scatter = np.zeros((3, sides)), *np.zeros((2, sides, matrix.shape[1]))
        for side in range(sides):
            own = rows.of_side(side)
            part, part_weight = matrix[own], weight[own]
            total = part_weight.sum()
            sizes[:, side] = len(part_weight), total, part_weight @ part_weight
            if total == 0:
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                mean[side] = column_sums(part, part_weight) / total
                if isinstance(part, np.ndarray):
                    scatter[side] = _scatter(part, part_weight, mean[side])
                else:
                    # Stored entries are centred one by one; the others are zero.
                    centred, stored = part.copy(), part.copy()
                    centred.data -= mean[side][part.indices]
                    stored.data[:] = 1
                    absent = np.maximum(total - stored.T @ part_weight, 0) * (stored.getnnz(axis=0) < part.shape[0])
                    scatter[side] = squared(centred).T @ part_weight + absent * mean[side] ** 2
        return cls(sizes[0], sizes[1], sizes[2], mean, scatter)

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        share = np.divide(other.weight, weight, out=np.zeros_like(weight), where=weight != 0)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.mean - self.mean
            scatter = self.scatter + other.scatter + gap * (gap * share * self.weight[:, None])
            mean = self.mean + share * gap
        return Moments(self.count + other.count, weight, self.squared_weight + other.squared_weight, mean, scatter)

    @cached_property
    def total(self) -> float:
        return float(self.weight.sum())

    @property
    def overall_mean(self) -> Array:
        return self.weight @ self.mean / self.total

    @property
    def overall_variance(self) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return (self.scatter.sum(axis=0) + self.weight @ (self.mean - self.overall_mean) ** 2) / self.total

    @cached_property
    def is_constant(self) -> Array:
        return np.sqrt(self.overall_variance) <= 1e-13 * np.abs(self.overall_mean)

    @property
    def is_binary(self) -> Array:
        mean = self.overall_mean
        return np.abs(self.overall_variance - mean * (1 - mean)) < 1e-10 * np.minimum(np.abs(mean), 1)

    def variances(self, binary: Array) -> Array:
        """Each side's variances as in R's cobalt: unbiased, but p(1 − p) for a column of 0 and 1."""
        effective = (self.weight - self.squared_weight / self.weight)[:, None]
        unbiased = np.divide(self.scatter, effective, out=np.zeros_like(self.scatter), where=effective > 0)
        return np.where(binary, self.scatter / self.weight[:, None], unbiased)

    def smd_scale(self, target: int | None) -> Array:
        """The target arm's standard deviation, or the root of the arms' mean variance.

        A column that is constant there takes the next wider spread.
        """
        variances, overall = self.variances(self.is_binary), self.overall_variance
        pooled = np.where(variances.mean(axis=0) > 1e-20 * overall, variances.mean(axis=0), overall)
        chosen = pooled if target is None else np.where(variances[target] > 1e-20 * overall, variances[target], pooled)
        return np.where(self.is_constant, np.inf, np.sqrt(chosen))


def _scatter(matrix: Array, weight: Array, mean: Array) -> Array:
    """Σ weight · (x − mean)² by column. On many rows, a column that lies around zero is not centred first."""
    far: Array | slice = slice(None)
    scatter = np.empty(len(mean))
    is_even = matrix.size > MANY_CELLS and weight[0] == weight[-1] == weight.min() == weight.max()
    if is_even and np.mean(np.abs(mean) < np.ptp(matrix[:16], axis=0)) > 0.7:
        scatter = weight[0] * (column_squares(matrix) - len(weight) * mean**2)
        far = np.flatnonzero(~(10 * scatter > weight[0] * len(weight) * mean**2))
    centred = matrix[:, far] - mean[far]
    scatter[far] = weight @ np.square(centred, out=centred)
    return scatter


@dataclass(frozen=True)
class Scaling:
    """(x − shift) / scale. The intercept is left alone, and so are the zeros of a sparse matrix."""

    shift: Array
    scale: Array

    @classmethod
    def fit(cls, moments: Moments, centred: Array | bool) -> Scaling:
        mean = moments.overall_mean
        scale = np.where(moments.is_constant, np.where(mean == 0, 1.0, np.abs(mean)), np.sqrt(moments.overall_variance))
        shift = np.where(centred, mean, 0.0)
        shift[0], scale[0] = 0.0, 1.0
        return cls(shift, scale)

    @classmethod
    def identity(cls, width: int) -> Scaling:
        return cls(np.zeros(width), np.ones(width))

    @property
    def origins(self) -> Array:
        """How far each column was moved, in its new units. Its rounding error grows with that."""
        return np.abs(self.shift) / self.scale

    def apply(self, matrix: Matrix, in_place: bool) -> Matrix:
        matrix = matrix if in_place else matrix.copy(order="F") if isinstance(matrix, np.ndarray) else matrix.copy()
        if isinstance(matrix, np.ndarray):
            matrix -= self.shift
            matrix *= 1 / self.scale
        else:
            matrix.data = (matrix.data - self.shift[matrix.indices]) / self.scale[matrix.indices]
        return matrix

    def restore(self, moments: Moments) -> Moments:
        """Moments of scaled columns, in the columns' own units."""
        mean, scatter = moments.mean * self.scale + self.shift, moments.scatter * self.scale**2
        return Moments(moments.count, moments.weight, moments.squared_weight, mean, scatter)
