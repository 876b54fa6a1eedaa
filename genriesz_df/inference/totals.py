"""Totals of scores by cluster, and their products. Scores are dense, or sparse where effects have their own rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix, dense, group_sums, squared

DENSE_SHARE = 0.2  # of a matrix's entries. With more of them filled, a dense one is quicker and hardly larger.

Product = Callable[[Matrix], Matrix]  # `cross` or `squares`


def cross(scores: Matrix) -> Matrix:
    """S'S: the covariance."""
    return scores.T @ scores


def squares(scores: Matrix) -> Array:
    """The diagonal of S'S: the variances."""
    if isinstance(scores, np.ndarray):
        return np.einsum("ij,ij->j", scores, scores)
    return np.ravel(squared(scores).sum(axis=0))


def packed(matrix: Matrix) -> Matrix:
    """A sparse matrix stays so only if it is mostly empty."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return dense(matrix) if matrix.nnz >= DENSE_SHARE * matrix.shape[0] * matrix.shape[1] else matrix.tocsr()


def placed(matrix: Matrix, places: Array, width: int) -> Matrix:
    """The covariance of some effects, among `width` of them."""
    if np.array_equal(places, np.arange(width)):
        return matrix
    entries = sparse.coo_matrix(matrix)
    return sparse.coo_matrix((entries.data, (places[entries.row], places[entries.col])), shape=(width, width))


def added(pieces: list[Matrix], width: int) -> Matrix:
    """The sum of some covariances, each dense or sparse."""
    whole = [piece for piece in pieces if isinstance(piece, np.ndarray)]
    rest = [piece.tocoo() for piece in pieces if not isinstance(piece, np.ndarray)]
    if not rest:
        return sum(whole[1:], whole[0]) if whole else np.zeros((width, width))
    data, rows, columns = (np.concatenate(own) for own in zip(*((one.data, one.row, one.col) for one in rest)))
    total = sparse.csr_matrix((data, (rows, columns)), shape=(width, width))
    return sum(whole, dense(total)) if whole else packed(total)


def narrowed(codes: Array) -> Array:
    """Codes in the same order, and none far above their number, so that a count by code costs no more than the rows.

    One group of many holds few of the frame's clusters.
    """
    if not len(codes):
        return codes
    codes = codes - codes.min()
    return codes if codes.max() < 4 * len(codes) else np.unique(codes, return_inverse=True)[1]


def membership(codes: Array, count: int) -> Matrix:
    """A row for each entry of `codes`, with a one in that column."""
    return sparse.csr_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(len(codes), count))


def totals_by(scores: Matrix, codes: Array) -> Matrix:
    """A row for each code that occurs, in their order."""
    codes = narrowed(codes)
    if isinstance(scores, np.ndarray):
        return group_sums(scores, codes)
    occurs = np.bincount(codes) > 0
    return packed(membership((np.cumsum(occurs) - 1)[codes], int(occurs.sum())).T @ scores)


@dataclass(frozen=True)
class Independent:
    """A row for each independent draw, scaled so that S'S is the covariance: S = `totals` − `strata` @ `means`.

    A survey's means are held apart, since taking them off would fill a sparse matrix. The columns of S add up to zero
    in each stratum that has a mean.
    """

    totals: Matrix
    strata: Matrix | None = None
    means: Matrix | None = None

    def product(self, product: Product) -> Matrix:
        if self.strata is None:
            return product(self.totals)
        between = sparse.diags(np.sqrt(squares(self.strata))) @ self.means
        return product(self.totals) - product(between)

    def sums(self, multipliers: Array) -> Array:
        """For each row of `multipliers`, the sum of the draws times them."""
        sums = multipliers @ self.totals
        return np.asarray(sums if self.strata is None else sums - (multipliers @ self.strata) @ self.means)
