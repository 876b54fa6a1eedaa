"""The covariances for clusters: the plain sum of squares, and the jackknife."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial

import numpy as np

from ..core.blocks import Blocks
from ..core.lockstep import alone
from ..core.matrices import Array, Matrix, dense
from .cluster_sums import jackknife_totals, plain_totals
from .covariance import Clustering, Covariance
from .effects import Part
from .hats import cluster_deletion
from .level_loss import two_way_inflation
from .scores import ResidualTerm, ScoreBlock, Scores, merged
from .totals import Independent, Product, totals_by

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

    def factor(self, source: Scores) -> float:
        ways = [way.codes for way in self.clusterings if way.codes is not None]
        if len(ways) < 2 or not source.rows or not source.has_leverage:
            return 1.0
        return float(np.sqrt(two_way_inflation(merged(source.blocks.value.collect()), ways)))

    def blocks(self, source: Scores) -> Blocks[ScoreBlock]:
        return source.blocks.value.with_whole_clusters()

    def independent(self, scores: Matrix, positions: Array) -> Independent:
        way = self.clusterings[0]
        assert way.codes is not None
        return Independent(totals_by(scores, way.codes[positions]) * np.sqrt(self.small_sample_factor(self.drawn(way))))

    def _adds_up_by_block(self, source: Scores) -> bool:
        return len(self.clusterings) == 1 and self.clusterings[0].shapes_blocks

    def _by_block(self, part: Part, product: Product) -> Matrix:
        source = part.source
        if not self._spares_shuffle(source):
            return super()._by_block(part, product)
        totals = self.factor(source) * self._totals(source) @ part.loading
        return self.small_sample_factor(self.drawn(self.clusterings[0])) * product(totals)

    def _spares_shuffle(self, source: Scores) -> bool:
        """Whether the clusters' totals follow from sums over partitions that split them."""
        return source.blocks.value.cluster_codes > 0 and source.strata is None

    def _totals(self, source: Scores) -> Array:
        return plain_totals(self._unshuffled(source))

    def _unshuffled(self, source: Scores) -> Blocks[ScoreBlock]:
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

    def factor(self, source: Scores) -> float:
        """Scores that have no leverage to inflate them get G / (G − 1) in its place."""
        clusters = self.clusterings[0].count
        return 1.0 if source.has_leverage else (clusters / (clusters - 1)) ** self.power

    def blocks(self, source: Scores) -> Blocks[ScoreBlock]:
        if self.clusterings[0].shapes_blocks:
            return super().blocks(source)
        return Blocks([merged(source.blocks.value.collect())])

    def plug_in_change(self, block: ScoreBlock) -> Array | None:
        if block.plug_in is None:
            return None
        growth = cluster_deletion(self.clusters_of(block), block.weight * block.target_share, self.power)
        change = block.plug_in * growth[:, None]
        return change if block.recentring is None else change + block.recentring

    def loading_change(self, term: ResidualTerm, block: ScoreBlock) -> Array:
        cluster = self.clusters_of(block)[term.rows]
        return term.change(self, partial(term.hat.without_own_cluster, cluster=cluster, power=self.power))

    def _spares_shuffle(self, source: Scores) -> bool:
        return self.power == 1 and super()._spares_shuffle(source) and _cluster_sums(source) <= MOST_CLUSTER_SUMS

    def _totals(self, source: Scores) -> Array:
        with alone() if _cluster_sums(source) > SHARED_CLUSTER_SUMS else nullcontext():
            return jackknife_totals(self._unshuffled(source))


def _cluster_sums(source: Scores) -> float:
    return source.blocks.value.cluster_codes * source.sums_per_cluster
