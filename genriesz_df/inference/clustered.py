"""The covariances for clusters: the plain sum of squares, and the jackknife."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..core.blocks import Blocks, concatenate
from ..core.matrices import Array, Matrix, dense
from ..core.passes import alone
from ..data.samples.sample import is_constant_within
from .covariance import Clustering, Covariance
from .effects import InfluenceFunction, LevelRows, Part, Regressors, ResidualTerm, ScoreBlock, merged
from .leverage import ClusterRows, Leverage, cluster_deletion, deletion_from_shares, growth_without
from .totals import Independent, Product, totals_by

# The variance that absorbed levels take out of the residuals, where they cut across two clusterings.


LEAST_KEPT = 0.25


def two_way_inflation(block: ScoreBlock, ways: Sequence[Array]) -> float:
    """The variance over the sandwich's mean, under independent noise. It is 1 for levels inside clusters.

    It is for a regression that all rows share, in which the loadings add up to zero within each level.
    """
    term = next((term for term in block.terms if term.of_weights), None)
    if term is None or block.strata is not None or not isinstance(term.hat, Leverage) or term.hat.level is None:
        return 1.0
    level = term.hat.level.astype(np.int64)
    weight = block.weight[term.rows]
    pull = weight * term.loading
    share = weight / np.bincount(level, weight)[level]
    square = np.bincount(level, share**2)[level]

    def lost(*codes: Array) -> float:
        cell = level
        for own in codes:
            cell = pd.factorize(cell * (int(own.max()) + 1) + own[block.position][term.rows])[0]
        total = np.bincount(cell, pull)[cell]
        return float(total @ (pull * (2 * share - square)))

    kept = 1 - (lost(ways[0]) + lost(ways[1]) - lost(*ways)) / (pull @ pull)
    return 1 / max(kept, LEAST_KEPT)


# Each cluster's total score, from sums that add up over blocks which split the clusters. That spares a shuffle.


@dataclass(frozen=True)
class ByCluster:
    """A row of `sums` for each of the sorted `codes`. Data that are sorted by cluster have few in a partition."""

    codes: Array
    sums: Array

    @classmethod
    def of(cls, cluster: Array, values: Array) -> ByCluster:
        return cls(np.flatnonzero(np.bincount(cluster)), totals_by(values, cluster))

    def at(self, cluster: Array) -> Array:
        return self.sums[self.codes.searchsorted(cluster)]

    def __add__(self, other: ByCluster) -> ByCluster:
        if np.array_equal(self.codes, other.codes):
            return ByCluster(self.codes, self.sums + other.sums)
        codes = np.union1d(self.codes, other.codes)
        sums = np.zeros((len(codes), self.sums.shape[1]))
        sums[np.searchsorted(codes, self.codes)] = self.sums
        sums[np.searchsorted(codes, other.codes)] += other.sums
        return ByCluster(codes, sums)


@dataclass(frozen=True)
class _Regression:
    """A term's sums in whitened features: the pull on its fit, what a shift of the fit moves, and H_g's upper half."""

    quantity: int
    width: int
    by_cluster: ByCluster

    @classmethod
    def of(cls, term: ResidualTerm, cluster: Array) -> _Regression:
        hat = term.hat
        assert isinstance(hat, Leverage)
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
        return cls(term.quantity, width, ByCluster(cluster[clusters.order[clusters.starts]], sums))

    def __add__(self, other: _Regression) -> _Regression:
        return replace(self, by_cluster=self.by_cluster + other.by_cluster)

    def deletion(self, power: float) -> tuple[Array, ByCluster]:
        """What each cluster's total gains when the regression is fitted without it; and the solve that gives that."""
        pull, moved, half = np.split(self.by_cluster.sums, [self.width, 2 * self.width], axis=1)
        rows, columns = np.triu_indices(self.width)
        shares = np.empty((len(half), self.width, self.width))
        shares[:, rows, columns] = shares[:, columns, rows] = half
        solved = deletion_from_shares(shares, pull, power)[0]
        return np.einsum("gi,gi->g", moved, solved), ByCluster(self.by_cluster.codes, solved)


def cells_for_hat(width: int) -> int:
    """The sums that one cluster needs for a regression on so many features."""
    return 2 * width + width * (width + 1) // 2


def plain_totals(blocks: Blocks[ScoreBlock]) -> Array:
    """A row for each cluster that occurs, and a column for each quantity."""

    def sums(block: ScoreBlock) -> ByCluster:
        assert block.cluster is not None
        return ByCluster.of(block.cluster, block.influence * block.weight[:, None])

    totals: ByCluster = blocks.sum(sums)
    return totals.sums


def jackknife_totals(blocks: Blocks[ScoreBlock], power: float) -> tuple[Array, tuple[ByCluster, ...]]:
    """The same, with each cluster left out of the means and the regressions, which must have no absorbed levels.

    Each term's solves come with them.
    """
    of_rows, regressions = blocks.sum(_jackknife_sums)
    share = of_rows.sums[:, 0]
    influence, plug_in = np.split(of_rows.sums[:, 1:], 2, axis=1)
    totals = influence + plug_in * growth_without(share, power)[:, None]
    deletions = [regression.deletion(power) for regression in regressions]
    for regression, (gains, solves) in zip(regressions, deletions):
        totals[of_rows.codes.searchsorted(solves.codes), regression.quantity] += gains
    return totals, tuple(solves for _, solves in deletions)


def change_by_solves(term: ResidualTerm, cluster: Array, solves: ByCluster) -> Array:
    """What the correction adds to the loading of rows that are only some of their clusters'."""
    hat = term.hat
    assert isinstance(hat, Leverage)
    shift = np.einsum("ij,ij->i", dense(hat.features @ hat.root), solves.at(cluster))
    return shift if hat.has_link else hat.curvature * shift


def _jackknife_sums(block: ScoreBlock) -> tuple[ByCluster, tuple[_Regression, ...]]:
    assert block.cluster is not None and block.plug_in is not None and block.recentring is None
    values = np.column_stack([np.broadcast_to(block.target_share, len(block.weight)), block.influence, block.plug_in])
    regressions = tuple(_Regression.of(term, block.cluster[term.rows]) for term in block.terms)
    return ByCluster.of(block.cluster, values * block.weight[:, None]), regressions


def _levels_within_clusters(codes: Array | None, rows: LevelRows) -> Array:
    """For each set, the levels that occur; or NaN if one of them spans clusters."""
    cluster = rows.cluster if codes is None else codes[rows.position]
    assert cluster is not None
    return np.array(
        [np.count_nonzero(np.bincount(own)) if is_constant_within(own, cluster) else np.nan for own in rows.levels.T]
    )


MOST_CLUSTER_SUMS = 6e6  # that a partition may send for the jackknife. With more, the rows are shuffled.
SHARED_CLUSTER_SUMS = 5e5  # up to which other estimators' sums may share their pass


class CRV1(Covariance):
    """Clusters in one way, or in two by inclusion and exclusion."""

    name = "CRV1"
    mends_levels = True
    pools_degrees = False

    @property
    def degrees_of_freedom(self) -> float:
        return min(clustering.count - 1 for clustering in self.clusterings)

    def small_sample_factor(self, clusters: int) -> float:
        return clusters / (clusters - 1)

    def drawn(self, way: Clustering) -> int:
        """A survey's linearisation counts the units outside the domain too, each with a total of zero."""
        return way.count + way.outside * (self.name == "CRV1")

    def factor(self, source: InfluenceFunction) -> float:
        if source.regressors is not None:  # Stata's, which counts no fixed effect that lies within the clusters
            return float(np.sqrt((source.rows - 1) / max(1, source.rows - self._parameters(source.regressors))))
        ways = [way.codes for way in self.clusterings if way.codes is not None]
        if len(ways) < 2 or not source.rows or not source.has_leverage:
            return 1.0
        return float(np.sqrt(two_way_inflation(merged(source.blocks.value.collect()), ways)))

    def _parameters(self, regressors: Regressors) -> int:
        if regressors not in self._memo:
            counts = np.array(regressors.level_counts, dtype=int)
            is_nested = np.zeros(len(counts), dtype=bool)
            for way in self.clusterings if len(counts) else ():
                rows = regressors.rows
                whole = rows.with_whole_clusters() if rows.lazy else Blocks([concatenate(rows.collect())])
                is_nested |= whole.sum(partial(_levels_within_clusters, way.codes)) == counts
            self._memo[regressors] = regressors.slopes + 1 + int((counts[~is_nested] - 1).sum())
        return int(self._memo[regressors])

    def blocks(self, source: InfluenceFunction) -> Blocks[ScoreBlock]:
        """One block where the clusters cut across them. The last is kept, with its solve."""
        if self.clusterings[0].shapes_blocks:
            return source.blocks.value.with_whole_clusters()
        if self._memo.get("last", (None,))[0] is not source:
            self._memo["last"] = source, Blocks([merged(source.blocks.value.collect())])
        blocks: Blocks[ScoreBlock] = self._memo["last"][1]
        return blocks

    def independent(self, scores: Matrix, positions: Array) -> Independent:
        way = self.clusterings[0]
        assert way.codes is not None
        return Independent(totals_by(scores, way.codes[positions]) * np.sqrt(self.small_sample_factor(self.drawn(way))))

    def _adds_up_by_block(self, source: InfluenceFunction) -> bool:
        return len(self.clusterings) == 1 and self.clusterings[0].shapes_blocks

    def _by_block(self, part: Part, product: Product) -> Matrix:
        source = part.source
        if not self._spares_shuffle(source):
            return super()._by_block(part, product)
        totals = self.factor(source) * self._totals(source) @ part.loading
        return self.small_sample_factor(self.drawn(self.clusterings[0])) * product(totals)

    def _spares_shuffle(self, source: InfluenceFunction) -> bool:
        """Whether the clusters' totals follow from sums over partitions that split them."""
        return source.blocks.value.cluster_codes > 0 and source.strata is None

    def _totals(self, source: InfluenceFunction) -> Array:
        return plain_totals(self._unshuffled(source))

    def _unshuffled(self, source: InfluenceFunction) -> Blocks[ScoreBlock]:
        return source.blocks.value.map(partial(self.as_asked, small=[]))

    def _of_block(self, block: ScoreBlock, scores: Array, product: Product) -> Matrix:
        return self._one_way(scores, self.clusters_of(block), self.drawn(self.clusterings[0]), product)

    def _from_rows(self, positions: Array, scores: Matrix, product: Product) -> Matrix:
        codes = [way.codes[positions].astype(np.int64) for way in self.clusterings if way.codes is not None]
        by_way = [self._one_way(scores, own, self.drawn(way), product) for way, own in zip(self.clusterings, codes)]
        if len(codes) == 1:
            return by_way[0]
        crossed = np.unique(codes[0] * (codes[1].max() + 1) + codes[1], return_inverse=True)[1]
        return dense(by_way[0]) + dense(by_way[1]) - dense(self._one_way(scores, crossed, crossed.max() + 1, product))

    def _one_way(self, scores: Matrix, codes: Array, count: int, product: Product) -> Matrix:
        return self.small_sample_factor(count) * product(totals_by(scores, codes))


class CRV3(CRV1):
    """The cluster jackknife, without a refit."""

    name = "CRV3"
    power = 1.0

    def small_sample_factor(self, clusters: int) -> float:
        return (clusters - 1) / clusters

    def factor(self, source: InfluenceFunction) -> float:
        """Scores that have no leverage to inflate them get G / (G − 1) in its place."""
        clusters = self.clusterings[0].count
        return 1.0 if source.has_leverage else (clusters / (clusters - 1)) ** self.power

    def plug_in_change(self, block: ScoreBlock) -> Array | None:
        if block.plug_in is None:
            return None
        growth = cluster_deletion(self.clusters_of(block), block.weight * block.target_share, self.power)
        change = block.plug_in * growth[:, None]
        return change if block.recentring is None else change + block.recentring

    def loading_change(self, term: ResidualTerm, block: ScoreBlock) -> Array:
        cluster = self.clusters_of(block)[term.rows]
        return term.change(self, partial(term.hat.without_own_cluster, cluster=cluster, power=self.power))

    def _spares_shuffle(self, source: InfluenceFunction) -> bool:
        return super()._spares_shuffle(source) and _cluster_sums(source) <= MOST_CLUSTER_SUMS

    def _totals(self, source: InfluenceFunction) -> Array:
        with alone() if _cluster_sums(source) > SHARED_CLUSTER_SUMS else nullcontext():
            totals, self._memo[source, "solves"] = jackknife_totals(self._unshuffled(source), self.power)
        return totals


def _cluster_sums(source: InfluenceFunction) -> float:
    return source.blocks.value.cluster_codes * source.sums_per_cluster
