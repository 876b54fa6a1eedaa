"""Nearest-neighbour matching as a representer, with Abadie and Imbens' variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.blocks import Blocks, concatenate, take
from ..core.errors import DataError
from ..core.matrices import Array, Matrix, dense, squared
from .estimators import Estimator
from .influence import Fit, StoredInfluence
from .nuisances import Predicted

TIE = 1e-10  # in squared distance


def neighbours(queries: Array, points: Array, counts: Array, wanted: int) -> Matrix:
    """For each query, the distinct points that hold its `wanted` nearest rows, and every point tied with the last."""
    from scipy.spatial import KDTree

    tree, pending, reach = KDTree(points), np.arange(len(queries)), wanted + 1
    found_queries, found_points = [], []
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
class _Matches:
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


class Matching:
    """Fills in a fit's weights from match counts, and gives the influence that goes with them."""

    def __init__(self, fit: Fit, columns: Array, scale: Array, wanted: int) -> None:
        merged = concatenate(fit.blocks.collect())
        block = take(merged, np.lexsort((merged.rows.position, merged.rows.side)))
        rows = block.rows
        points = dense(block.terms[:, columns]) / scale if len(columns) else np.zeros((len(rows), 1))
        self.share = np.broadcast_to(rows.share, len(rows))
        self.matches = [
            self._match(block, points, arm, wanted, fit.target.arms[arm]) for arm in range(fit.target.sides)
        ]
        omega = self.share.astype(float)
        for matches in self.matches:
            omega[matches.own] += matches.gather(rows.weight * self.share)
        at_points = tuple(self._completed(matches, omega, rows.weight) for matches in self.matches)
        self.block = replace(block, omega=omega, omega_slope=None, omega_at=at_points)
        self.fit = replace(fit, blocks=Blocks([self.block]))

    def _match(self, block: Predicted, points: Array, arm: int, wanted: int, label: str) -> _Matches:
        rows = block.rows
        own, seekers = rows.of_side(arm), np.flatnonzero((rows.side != arm) & (self.share != 0))
        cells, cell, counts = np.unique(points[own], axis=0, return_inverse=True, return_counts=True)
        cell = cell.ravel()
        if len(seekers) and wanted > len(cell):
            raise DataError(f"neighbors={wanted}, and {label} has only {len(cell):,} rows. Ask for fewer.")
        shares = sparse.csr_matrix((0, len(cells)))
        if len(seekers):
            near = neighbours(points[seekers], cells, counts, wanted)
            shares = sparse.diags(1 / (near @ np.bincount(cell, rows.weight[own]))) @ near
        return _Matches(own, seekers, cell, shares, neighbours(cells, cells, counts, min(2, len(cell))))

    @staticmethod
    def _completed(matches: _Matches, values: Array, weight: Array) -> Array:
        """A row's own value in the arm, and its matches' mean outside it."""
        completed = np.zeros(len(values))
        completed[matches.own] = values[matches.own]
        completed[matches.seekers] = matches.impute(values, weight)
        return completed

    def influence(self, estimator: Estimator, values: Array) -> StoredInfluence:
        """The spread of the imputed outcomes, plus the noise of rows that are used more than once."""
        rows, total = self.block.rows, self.fit.total
        gamma, at_points = estimator.regression(self.block, self.fit.target)
        residual, pull = rows.outcome - gamma, rows.weight * self.share
        scores, extra = [], []
        for matches, predicted, value in zip(self.matches, at_points, values):
            scores.append(pull * (predicted + self._completed(matches, residual, rows.weight) - value) / total)
            weight = rows.weight[matches.own]
            reuse = (
                weight**2 * (self.block.omega[matches.own] ** 2 - matches.gather(pull**2, power=2))
                - pull[matches.own] ** 2
            )
            extra.append(reuse @ matches.local_variance(residual) / total**2)
        return StoredInfluence(rows.position, np.column_stack(scores), np.diag(extra))
