"""The score on which the overlap plot compares the arms."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...core.blocks import Blocks
from ...core.errors import ConvergenceError
from ...core.matrices import Array, Matrix, dense, hstack, squared
from ...generators.losses import Logistic, expit
from ...record.fit import Fit
from ...record.rows import WeightedRows
from ...solvers.newton import Limits, Stalled, minimise
from ...solvers.penalties import Penalty
from ...solvers.problem import Problem, Weighted

RIDGE = 1e-8  # too small to see, and enough for a logit that separates the arms to have an optimum
ROUNDING = 1e-13  # a column that adds less than this share of its own size to the others adds only rounding error
MOSTLY_ZERO = 0.1  # a sparse matrix's columns stay sparse if they fill less than this share of the rows


def propensities(fit: Fit, rows: WeightedRows, arm: int) -> Array:
    """For all the fit's `rows`, the probability of `arm` by a logit on the formula's columns, as trim= cuts it.

    The weights would imply a score too, but only where they are positive, and only within the range they were
    fitted on, which would hide a lack of overlap.
    """
    weight = rows.weight / rows.weight.sum()
    features = _features(fit, rows.columns, weight)
    columns = np.arange(features.shape[1])
    target = features.T @ (weight * (rows.side == arm))
    problem = Problem(Blocks([Weighted(features, weight)]), Logistic(), target, columns, len(weight))
    try:
        solution = minimise(problem, Penalty(RIDGE * (columns > 0), 2.0), np.zeros(len(columns)), Limits(200))
    except Stalled:
        raise ConvergenceError("The logit of the overlap plot did not converge. Use kind='weights'.") from None
    return expit(features @ solution.coefficients)


def _features(fit: Fit, matrix: Matrix, weight: Array) -> Matrix:
    """An intercept and columns with the formula's span, on which neither the ridge nor rounding hides a direction."""
    moments = fit.columns.before
    varies = ~moments.is_constant & ~fit.columns.is_reference
    stays_sparse = np.zeros(len(varies), dtype=bool)
    if not isinstance(matrix, np.ndarray):
        stays_sparse = varies & (matrix.getnnz(axis=0) < MOSTLY_ZERO * len(weight))
    full = np.flatnonzero(varies & ~stays_sparse)
    spread = np.sqrt(moments.overall_variance[full])
    relative_spread = spread / np.hypot(spread, moments.overall_mean[full])
    features = np.column_stack([np.ones(len(weight)), _whitened(dense(matrix[:, full]), weight, relative_spread)])
    if not stays_sparse.any():
        return features
    rare = matrix[:, np.flatnonzero(stays_sparse)]
    return hstack([features, rare.multiply(1 / np.sqrt(squared(rare).T @ weight)).tocsr()])


def _whitened(matrix: Array, weight: Array, relative_spread: Array) -> Array:
    """Uncorrelated columns of unit variance, by a QR: a Gram matrix would square the condition number.

    `relative_spread` is each column's spread as a share of its size in the data, where it was rounded.
    """
    if not matrix.shape[1]:
        return matrix
    centred = matrix - weight @ matrix
    centred *= relative_spread / np.sqrt(weight @ centred**2)
    _, factor, order = linalg.qr(centred * np.sqrt(weight)[:, None], mode="raw", pivoting=True)
    rank = np.count_nonzero(np.abs(factor.diagonal()) > ROUNDING)
    return np.asarray(linalg.solve_triangular(factor[:rank, :rank], centred[:, order[:rank]].T, trans="T").T)
