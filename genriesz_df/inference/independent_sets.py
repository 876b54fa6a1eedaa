"""The degrees of freedom of a test across sets of effects that share no row or cluster, such as states with counties.

Each set's covariance has its own ν, and their noise averages out. The result is that of Krishnamoorthy and Yu (2004):
Welch's for one restriction, and ν itself for one set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix
from .totals import membership


@dataclass(frozen=True)
class IndependentSets:
    """`codes` has each effect's set, and `degrees` the least of each set's tested effects."""

    codes: Array
    degrees: Array

    @classmethod
    def of(cls, covariance: Matrix, degrees: Array, is_tested: Array) -> IndependentSets | None:
        """None if the tested effects lie in one set, or if their variances count as known."""
        from scipy.sparse.csgraph import connected_components

        if np.isinf(degrees[is_tested]).all():
            return None
        count, codes = connected_components(sparse.csr_matrix(covariance != 0), directed=False)
        least = np.full(count, np.inf)
        np.minimum.at(least, codes[is_tested], degrees[is_tested])
        return cls(codes, least) if np.ptp(codes[is_tested]) else None

    def sums(self, by_effect: Array) -> Array:
        return np.asarray(membership(self.codes, len(self.degrees)).T @ by_effect)

    def of_restrictions(self, whitened: Array, covariance: Array) -> float:
        """The rows of `whitened` are restrictions whose estimates are uncorrelated, with a variance of 1."""
        shares = whitened.T @ (whitened @ covariance)
        within = shares * shares.T * (self.codes[:, None] == self.codes)
        return self.of_shares(len(whitened), self.sums(shares.diagonal()), self.sums(within.sum(axis=1)))

    def of_shares(self, rank: int, traces: Array, traces_of_squares: Array) -> float:
        """From each set's share in the covariance of the whitened restrictions."""
        return float(rank * (rank + 1) / np.sum((traces**2 + traces_of_squares) / self.degrees))

    def of_each(self, matrix: Array, covariance: Array) -> Array:
        """For each restriction by itself."""
        variances = self.sums((matrix @ covariance * matrix).T)
        with np.errstate(divide="ignore", invalid="ignore"):
            return variances.sum(axis=0) ** 2 / (variances**2 / self.degrees[:, None]).sum(axis=0)
