"""Each cluster's total score, from sums that add up over blocks which split the clusters. That spares a shuffle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array, dense
from .cluster_rows import ClusterRows
from .hats import Hat, growth_without, solve_complement
from .scores import ResidualTerm, ScoreBlock
from .totals import totals_by


@dataclass(frozen=True)
class _ByCluster:
    """A row of `sums` for each of the sorted `codes`. Data that are sorted by cluster have few in a partition."""

    codes: Array
    sums: Array

    @classmethod
    def of(cls, cluster: Array, values: Array) -> _ByCluster:
        return cls(np.flatnonzero(np.bincount(cluster)), totals_by(values, cluster))

    def __add__(self, other: _ByCluster) -> _ByCluster:
        if np.array_equal(self.codes, other.codes):
            return _ByCluster(self.codes, self.sums + other.sums)
        codes = np.union1d(self.codes, other.codes)
        sums = np.zeros((len(codes), self.sums.shape[1]))
        sums[np.searchsorted(codes, self.codes)] = self.sums
        sums[np.searchsorted(codes, other.codes)] += other.sums
        return _ByCluster(codes, sums)


@dataclass(frozen=True)
class _Regression:
    """A term's sums in whitened features: the pull on its fit, what a shift of the fit moves, and H_g's upper half."""

    quantity: int
    width: int
    by_cluster: _ByCluster

    @classmethod
    def of(cls, term: ResidualTerm, cluster: Array) -> _Regression:
        hat = term.hat
        assert isinstance(hat, Hat)
        width = hat.root.shape[1]
        mass = hat.weight * hat.curvature
        pull = term.loading * (mass if hat.has_link else hat.weight)
        moved = term.residual * (hat.weight if hat.has_link else mass)
        by_row = dense(hat.features @ hat.root)
        upper = np.triu_indices(width)
        clusters = ClusterRows.of(cluster)
        sums = np.empty((len(clusters.sizes), cells_for_hat(width)))
        for places, rows, real in clusters.batches(width):
            whitened = by_row[rows]
            loadings = np.stack([pull[rows] * real, moved[rows] * real], axis=1)
            sums[places, : 2 * width] = (loadings @ whitened).reshape(len(places), 2 * width)
            weighted = whitened * (mass[rows] * real)[:, :, None]
            sums[places, 2 * width :] = (weighted.transpose(0, 2, 1) @ whitened)[:, upper[0], upper[1]]
        return cls(term.quantity, width, _ByCluster(cluster[clusters.order[clusters.starts]], sums))

    def __add__(self, other: _Regression) -> _Regression:
        return replace(self, by_cluster=self.by_cluster + other.by_cluster)

    def deletion(self) -> Array:
        """What each cluster's total gains when the regression is fitted without it."""
        pull, moved, half = np.split(self.by_cluster.sums, [self.width, 2 * self.width], axis=1)
        rows, columns = np.triu_indices(self.width)
        shares = np.empty((len(half), self.width, self.width))
        shares[:, rows, columns] = shares[:, columns, rows] = half
        return np.einsum("gi,gi->g", moved, solve_complement(shares, pull)[0])


def cells_for_hat(width: int) -> int:
    """The sums that one cluster needs for a regression on so many features."""
    return 2 * width + width * (width + 1) // 2


def plain_totals(blocks: Blocks[ScoreBlock]) -> Array:
    """A row for each cluster that occurs, and a column for each quantity."""

    def sums(block: ScoreBlock) -> _ByCluster:
        assert block.cluster is not None
        return _ByCluster.of(block.cluster, block.influence * block.weight[:, None])

    totals: _ByCluster = blocks.sum(sums)
    return totals.sums


def jackknife_totals(blocks: Blocks[ScoreBlock]) -> Array:
    """The same, with each cluster left out of the means and the regressions, which must have no absorbed levels."""
    of_rows, regressions = blocks.sum(_jackknife_sums)
    share = of_rows.sums[:, 0]
    influence, plug_in = np.split(of_rows.sums[:, 1:], 2, axis=1)
    totals = influence + plug_in * growth_without(share)[:, None]
    for regression in regressions:
        places = np.searchsorted(of_rows.codes, regression.by_cluster.codes)
        totals[places, regression.quantity] += regression.deletion()
    return totals


def _jackknife_sums(block: ScoreBlock) -> tuple[_ByCluster, tuple[_Regression, ...]]:
    assert block.cluster is not None and block.plug_in is not None and block.recentring is None
    values = np.column_stack([np.broadcast_to(block.target_share, len(block.weight)), block.influence, block.plug_in])
    regressions = tuple(_Regression.of(term, block.cluster[term.rows]) for term in block.terms)
    return _ByCluster.of(block.cluster, values * block.weight[:, None]), regressions
