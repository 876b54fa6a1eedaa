"""Nearest neighbours with ties, and the sums over them that matching needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...core.matrices import Array, Matrix, squared
from ...core.progress import pulse
from .product_search import ProductSearch

TIE = 1e-10  # in squared distance
FEW_COLUMNS = 5
TRIAL_QUERIES = 32
CROWDED = 0.004  # of the points. With more of them near a query, products beat the tree.
TREE_QUERIES = 20_000  # between two chances to be interrupted

Pairs = Iterator[tuple[Array, Array]]  # queries and their points


def neighbours(queries: Array, points: Array, counts: Array, wanted: int) -> Matrix:
    """For each query, the distinct points that hold its `wanted` nearest rows, and every point tied with the last."""
    search = _by_tree if _suits_tree(queries, points, wanted) else _by_products
    query, point = map(np.concatenate, zip(*search(queries, points, counts, wanted)))
    return sparse.csr_matrix((np.ones(len(query)), (query, point)), (len(queries), len(points)))


def _suits_tree(queries: Array, points: Array, wanted: int) -> bool:
    """A tree's work goes with the points within twice the matches' distance: about 2 to the power of the dimension.

    That is measured, since dummies and powers add columns and hardly any dimension.
    """
    from scipy.spatial.distance import cdist

    if points.shape[1] <= FEW_COLUMNS:
        return True
    last = min(wanted, len(points)) - 1
    shares = []
    for query in queries[:: max(1, len(queries) // TRIAL_QUERIES)]:
        distances = cdist(query[None, :], points)[0]
        shares.append(np.mean(distances <= 2 * np.partition(distances, last)[last]))
    return bool(np.mean(shares) < CROWDED)


def _by_tree(queries: Array, points: Array, counts: Array, wanted: int) -> Pairs:
    from scipy.spatial import KDTree

    tree = KDTree(points)
    for pending in np.array_split(np.arange(len(queries)), 1 + len(queries) // TREE_QUERIES):
        reach = wanted + 1
        while len(pending):
            pulse()
            reach = min(reach, len(points))
            distances, nearest = tree.query(
                queries[pending], np.arange(1, reach + 1), workers=-1 if len(pending) > 5000 else 1
            )
            distances **= 2
            last = np.argmax(np.cumsum(counts[nearest], axis=1) >= wanted, axis=1)
            tied = distances <= distances[np.arange(len(pending)), last][:, None] + TIE
            done = ~tied[:, -1] | (reach == len(points))
            yield np.repeat(pending[done], tied[done].sum(axis=1)), nearest[done][tied[done]]
            pending = pending[~done]
            reach *= 4


def _by_products(queries: Array, points: Array, counts: Array, wanted: int) -> Pairs:
    for query, point, distances in ProductSearch(points, wanted).candidates(queries, TIE):
        order = np.lexsort((distances, query))
        rows_before = np.append(0, np.cumsum(counts[point[order]]))
        firsts = np.flatnonzero(np.diff(query[order], prepend=-1))
        last = order[np.searchsorted(rows_before, rows_before[firsts] + wanted) - 1]
        tied = distances <= distances[last][query - query.min()] + TIE
        yield query[tied], point[tied]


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
