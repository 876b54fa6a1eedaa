"""A matrix with one dummy for each of many levels, held as codes, and the algebra that absorbs those dummies.

The levels' block of a Hessian is diagonal, so a Schur complement solves it in time linear in the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .matrices import Array, Matrix, dense, gram, scale_rows


def level_sums(matrix: Matrix, weight: Array, level: Array, count: int) -> Matrix:
    """Σ weight · row within each level. A sparse matrix gives a sparse one."""
    if isinstance(matrix, np.ndarray):
        sums = np.empty((matrix.shape[1], count))
        for total, column in zip(sums, matrix.T):
            total[:] = np.bincount(level, column * weight, count)
        return sums.T
    return sparse.csr_matrix((weight, (level, np.arange(len(level)))), (count, len(level))) @ matrix


@dataclass(frozen=True)
class WithLevels:
    """The columns `others`, and then `count` columns, of which each row has its `value` in that of its `level`."""

    others: Matrix
    level: Array
    value: Array
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.level), self.others.shape[1] + self.count

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)

    def __getitem__(self, rows: slice | Array) -> WithLevels:
        return WithLevels(self.others[rows], self.level[rows], self.value[rows], self.count)

    def __matmul__(self, coefficients: Array) -> Array:
        width = self.others.shape[1]
        return self.others @ coefficients[:width] + (self.value * coefficients[width:][self.level].T).T

    def transposed_product(self, values: Array) -> Array:
        if values.ndim == 2:
            return np.column_stack([self.transposed_product(column) for column in values.T])
        return np.concatenate([self.others.T @ values, np.bincount(self.level, self.value * values, self.count)])

    def gram(self, weight: Array) -> Bordered:
        weighted = weight * self.value
        return Bordered(
            core=gram(self.others, weight),
            border=level_sums(self.others, weighted, self.level, self.count),
            diagonal=np.bincount(self.level, weighted * self.value, self.count),
        )

    def less_means(self, means: Matrix) -> Matrix:
        """The other columns, less their projection on the levels."""
        return self.others - scale_rows(means[self.level], self.value)


@dataclass(frozen=True)
class _Transposed:
    matrix: Any

    def __matmul__(self, values: Array) -> Array:
        return self.matrix.transposed_product(values)


@dataclass(frozen=True)
class Bordered:
    """The symmetric matrix [[core, border'], [border, diag(diagonal)]]."""

    core: Array
    border: Matrix
    diagonal: Array

    def __add__(self, other: Bordered) -> Bordered:
        return Bordered(self.core + other.core, self.border + other.border, self.diagonal + other.diagonal)

    def __mul__(self, factor: float) -> Bordered:
        return Bordered(self.core * factor, self.border * factor, self.diagonal * factor)

    def __truediv__(self, divisor: float) -> Bordered:
        return self * (1 / divisor)

    def __matmul__(self, vector: Array) -> Array:
        others, levels = np.split(vector, [len(self.core)])
        return np.concatenate(
            [self.core @ others + self.border.T @ levels, self.border @ others + self.diagonal * levels]
        )

    def restricted(self, columns: Array) -> Bordered:
        """`columns` lists some of the core's, and then all the levels."""
        kept = columns[: len(columns) - len(self.diagonal)]
        return Bordered(self.core[np.ix_(kept, kept)], self.border[:, kept], self.diagonal)

    @property
    def inverse_diagonal(self) -> Array:
        """Zero for a level without weight, as the pseudo-inverse has it."""
        return np.divide(1, self.diagonal, out=np.zeros(len(self.diagonal)), where=self.diagonal > 1e-250)

    def absorbed(self) -> tuple[Array, Matrix]:
        """The core's Schur complement, and the coefficients of its columns on the levels."""
        means = scale_rows(self.border, self.inverse_diagonal)
        return self.core - dense(self.border.T @ means), means


@dataclass(frozen=True)
class BorderedRoot:
    """L with L L' the inverse of a `Bordered` matrix. `within` is the same for its Schur complement."""

    within: Array
    means: Matrix
    of_levels: Array

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)

    def __matmul__(self, values: Array) -> Array:
        rank = self.within.shape[1]
        others = self.within @ values[:rank]
        return np.concatenate([others, (self.of_levels * values[rank:].T).T - self.means @ others])

    def transposed_product(self, values: Array) -> Array:
        others, levels = np.split(values, [len(self.within)])
        return np.concatenate([self.within.T @ (others - self.means.T @ levels), (self.of_levels * levels.T).T])

    def __truediv__(self, divisor: float) -> BorderedRoot:
        return replace(self, within=self.within / divisor, of_levels=self.of_levels / divisor)
