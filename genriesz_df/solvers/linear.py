"""Linear algebra on positive semi-definite matrices that may be singular."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..core.matrices import Array

COLLINEAR = 1e-12  # 1 − R² below which a Gram matrix cannot tell a column from those before it
WEAK = 1e-8  # 1 − R² below which a Gram matrix has lost half its digits
SINGULAR = 1e-13
PANEL = 64


def solve_definite(matrix: Array, right: Array) -> Array:
    """A Cholesky solve. A singular matrix is damped, which changes a Newton step but not the optimum."""
    if not len(right):
        return right
    damping = 0.0
    for _ in range(12):
        damped = matrix + damping * np.eye(len(matrix)) if damping else matrix
        factor, failed = lapack.dpotrf(damped.T, lower=True, clean=False)
        if not failed and np.all(factor.diagonal() ** 2 > 1e-15 * matrix.diagonal()):
            return lapack.dpotrs(factor, right, lower=True)[0]
        damping = damping * 100 if damping else 1e-12 * max(matrix.diagonal().max(), 1e-6)
    return np.full_like(right, np.nan)


def inverse_root(matrix: Array) -> Array:
    """L with L L' the inverse of `matrix`, or a generalised inverse if it has none."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    scaled = matrix / np.outer(scale, scale)
    factor, failed = lapack.dpotrf(scaled.T, lower=True, clean=True)
    if not failed and factor.diagonal().min() ** 2 > SINGULAR:
        return lapack.dtrtri(factor, lower=True)[0].T / scale[:, None]
    values, vectors = np.linalg.eigh(scaled)
    kept = values > SINGULAR * max(values[-1], 1.0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def independent_columns(gram: Array, least: float = COLLINEAR) -> Array:
    """Which columns add to the span of those before them, by more than `least` of their sum of squares."""
    threshold = np.maximum(least * gram.diagonal(), 1e-24)
    factor, failed = lapack.dpotrf(gram.T, lower=True, clean=False)
    if not failed and np.all(factor.diagonal() ** 2 > 1e3 * threshold):
        return np.ones(len(gram), dtype=bool)
    kept = np.zeros(len(gram), dtype=bool)
    factor = np.zeros_like(gram)
    for start in range(0, len(gram), PANEL):
        stop = min(start + PANEL, len(gram))
        panel = gram[start:, start:stop] - factor[start:, :start] @ factor[start:stop, :start].T
        for column in range(start, stop):
            rest = (
                panel[column - start :, column - start] - factor[column:, start:column] @ factor[column, start:column]
            )
            if rest[0] > threshold[column] and not _is_rounding(gram, factor, kept, column, rest[0], least):
                kept[column] = True
                factor[column:, column] = rest / np.sqrt(rest[0])
    return kept


def _is_rounding(gram: Array, factor: Array, kept: Array, column: int, pivot: float, least: float) -> bool:
    """A column made of others with large coefficients inherits their rounding error as its pivot."""
    if pivot > 1e6 * least * gram[column, column] or not kept.any():
        return False
    coefficients = solve_triangular(factor[np.ix_(kept, kept)], factor[column, kept], lower=True, trans="T")
    return bool(pivot < 1e-2 * least * (coefficients**2 @ gram.diagonal()[kept]))
