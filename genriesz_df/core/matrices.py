"""Operations that take a dense or a sparse matrix alike, and matrices that hold many levels as codes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

# Operations that take a dense or a sparse matrix alike.


Array: TypeAlias = np.ndarray[Any, Any]
Matrix: TypeAlias = Any  # an Array, or a scipy CSR matrix

CHUNK_CELLS = 1 << 22
CACHED_CELLS = 1 << 18
PANELLED_CELLS = 50_000
RESULTS_THAT_FREE_THREADS = 500
SMALL_LEVERAGE = 2e-3


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_matrix((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def times(matrix: Matrix, coefficients: Array) -> Array:
    """matrix @ coefficients. With a lone column, such as an intercept, `@` takes a loop ten times as slow."""
    if isinstance(matrix, np.ndarray) and coefficients.shape == (1,):
        return matrix[:, 0] * coefficients[0]
    return matrix @ coefficients


def column_sums(matrix: Matrix, weight: Array) -> Array:
    """matrix.T @ weight."""
    if not isinstance(matrix, np.ndarray) or matrix.size < PANELLED_CELLS:
        return matrix.T @ weight
    runs, rest = _in_runs(matrix)
    cut = len(matrix) - len(rest)
    by_run = weight[:cut].reshape(len(runs), 1, -1) @ runs
    return by_run.sum(axis=0)[0] + rest.T @ weight[cut:]


def column_squares(matrix: Array) -> Array:
    runs, rest = _in_runs(matrix)
    columns = runs.transpose(0, 2, 1)
    by_run = columns[:, :, None, :] @ columns[:, :, :, None]
    return by_run.sum(axis=(0, 2, 3)) + np.einsum("ij,ij->j", rest, rest)


def _in_runs(matrix: Array) -> tuple[Array, Array]:
    """Equal runs of rows, and those left over. numpy lets other threads run only in a product with many results."""
    rows, width = matrix.shape
    count = 1 + RESULTS_THAT_FREE_THREADS // width
    length = rows // count
    return matrix[: count * length].reshape(count, length, width), matrix[count * length :]


def gram(matrix: Matrix, weight: Array) -> Array:
    """X' diag(weight) X for non-negative weights, as one symmetric rank-k update."""
    if hasattr(matrix, "gram"):  # absorbed levels have their own
        return matrix.gram(weight)
    if isinstance(matrix, np.ndarray) and len(weight) and weight[0] == weight[-1] == weight.min() == weight.max():
        return weight[0] * (matrix.T @ matrix)
    rooted = scale_rows(matrix, np.sqrt(weight))
    if isinstance(rooted, np.ndarray):
        return np.dot(rooted.T, rooted)  # which, unlike @, lets other threads run however few the columns are
    return dense(rooted.T @ rooted)


def rough_gram(matrix: Matrix, weight: Array) -> Array:
    """The same to six digits, in two thirds of the time."""
    if not isinstance(matrix, np.ndarray):
        return gram(matrix, weight)
    rooted = matrix.astype(np.float32)
    rooted *= np.sqrt(weight).astype(np.float32)[:, None]
    return np.dot(rooted.T, rooted).astype(float)


def squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else matrix.multiply(matrix)


def row_norms(matrix: Matrix, root: Array) -> Array:
    """Each row's squared length after multiplying by `root`, in its precision, on runs that stay in the cache."""
    is_dense = isinstance(matrix, np.ndarray)
    panels = [(len(root), root if is_dense else np.ascontiguousarray(root))]
    if is_dense and matrix.size > PANELLED_CELLS:
        panels = _panels(root)
    count = matrix.shape[0]
    runs = max(1, count * root.shape[1] // CACHED_CELLS)
    step = max(1, math.ceil(count / runs))
    norms = np.zeros(count)
    for start in range(0, count, step):
        part = matrix[start : start + step]
        rotated = _rotated(part, panels) if is_dense else part @ panels[0][1]
        norms[start : start + step] = np.einsum("ij,ij->i", rotated, rotated)
    return norms


def _rotated(matrix: Array, panels: list[tuple[int, Array]]) -> Array:
    """The matrix times the panels side by side, with contiguous columns."""
    columns = matrix.T.astype(panels[0][1].dtype, copy=False)
    rotated = np.empty((sum(panel.shape[1] for _, panel in panels), len(matrix)), columns.dtype)
    start = 0
    for depth, panel in panels:
        np.matmul(panel.T, columns[:depth], out=rotated[start : start + panel.shape[1]])
        start += panel.shape[1]
    return rotated.T


def leverages(matrix: Matrix, root: Array, mass: Array) -> Array:
    """`mass` times `row_norms`, to about 1e-10. Those of very many rows are so small that single precision does."""
    if isinstance(matrix, np.ndarray) and matrix.size > PANELLED_CELLS:
        probe = slice(0, None, 1 + len(matrix) // 32)
        exact = mass[probe] * row_norms(matrix[probe], root)
        if exact.max() < SMALL_LEVERAGE:
            with np.errstate(all="ignore"):
                rough = mass * row_norms(matrix, root.astype(np.float32))
            if np.abs(rough[probe] - exact).max() < 1e-10:
                large = np.flatnonzero(~(rough < SMALL_LEVERAGE))
                rough[large] = mass[large] * row_norms(matrix[large], root)
                return np.asarray(rough)
    return np.asarray(mass * row_norms(matrix, root))


def _panels(root: Array) -> list[tuple[int, Array]]:
    """Groups of its columns, each down to its last row that is not zero. A root is mostly triangular."""
    width = 8 * max(2, round(root.shape[1] / 32))
    panels = np.split(root, np.arange(width, root.shape[1] - width // 2, width), axis=1)
    depths = [int(np.flatnonzero(panel.any(axis=1)).max(initial=0)) + 1 for panel in panels]
    return [(depth, np.ascontiguousarray(panel[:depth])) for depth, panel in zip(depths, panels)]


def hstack(parts: Sequence[Matrix]) -> Matrix:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    return sparse.hstack([sparse.csr_matrix(part) for part in parts], format="csr")


def vstack(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else sparse.vstack(parts, format="csr")


def group_sums(values: Array, groups: Array) -> Array:
    """Column sums within each group that occurs, in the order of the groups' codes."""
    groups = groups - groups.min()  # a block holds a narrow range of codes
    counts = np.bincount(groups)
    sums = [np.bincount(groups, column, len(counts))[counts > 0] for column in values.T]
    return np.column_stack(sums)


# A matrix with one dummy for each of many levels, held as codes, and the algebra that absorbs those dummies. The
# levels' block of a Hessian is diagonal, so a Schur complement solves it in time linear in the rows.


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
