"""Nearest neighbours with ties, and the sums over them that matching needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...core.matrices import Array, Matrix, squared

TIE = 1e-10  # in squared distance


def neighbours(queries: Array, points: Array, counts: Array, wanted: int) -> Matrix:
    """For each query, the distinct points that hold its `wanted` nearest rows, and every point tied with the last."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    pending = np.arange(len(queries))
    reach = wanted + 1
    found_queries = []
    found_points = []
    while len(pending):
        reach = min(reach, len(points))
        distances, nearest = tree.query(
            queries[pending], np.arange(1, reach + 1), workers=-1 if len(pending) > 5000 else 1
        )
        distances **= 2
        last = np.argmax(np.cumsum(counts[nearest], axis=1) >= wanted, axis=1)
        tied = distances <= distances[np.arange(len(pending)), last][:, None] + TIE
        done = ~tied[:, -1] | (reach == len(points))
        found_queries.append(np.repeat(pending[done], tied[done].sum(axis=1)))
        found_points.append(nearest[done][tied[done]])
        pending, reach = pending[~done], 4 * reach
    pairs = np.concatenate(found_queries), np.concatenate(found_points)
    return sparse.csr_matrix((np.ones(len(pairs[0])), pairs), (len(queries), len(points)))


@dataclass(frozen=True)
class Matches:
    """One arm's matches. Rows with the same covariates share a cell, so ties cost nothing."""

    own: slice
    seekers: Array  # the target's rows in other arms
    cell: Array  # of each of the arm's rows
    shares: Matrix  # seekers × cells: the share that a unit of sampling weight in the cell gets
    peers: Matrix  # cells × cells: each cell with its nearest others in the arm

    def impute(self, values: Array, weight: Array) -> Array:
        return self.shares @ np.bincount(self.cell, (weight * values)[self.own])

    def gather(self, amounts: Array, power: int = 1) -> Array:
        """Σ over seekers of amount · (share per unit weight)^power, for each of the arm's rows."""
        return ((self.shares if power == 1 else squared(self.shares)).T @ amounts[self.seekers])[self.cell]

    def local_variance(self, values: Array) -> Array:
        values = values[self.own] - values[self.own].mean()
        count, total, squares = (self.peers @ np.bincount(self.cell, values**power) for power in (0, 1, 2))
        return (np.maximum(squares - total**2 / count, 0) / np.maximum(count - 1, 1))[self.cell]
