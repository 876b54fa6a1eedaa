"""From scores to a covariance: one class for each kind of standard error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ..core.blocks import Blocks
from ..core.errors import DataError
from ..core.matrices import Array, group_sums
from .effects import Effects
from .hats import cluster_deletion
from .scores import ScoreBlock, Scores, merged


@dataclass(frozen=True)
class Clustering:
    """`codes` is by position. It is None on Dask, whose blocks carry their own, and in a file without rows.

    `shapes_blocks` says that the fit's blocks were cut to keep these clusters whole.
    """

    name: str
    codes: Array | None
    count: int
    shapes_blocks: bool = False


@dataclass(frozen=True, eq=False)
class Covariance:
    """HC0, and what all kinds share. `size` is the number of positions: the frame's rows, or a panel's units."""

    name: ClassVar[str] = "HC0"
    size: int
    clusterings: tuple[Clustering, ...] = ()

    @property
    def degrees_of_freedom(self) -> float:
        return np.inf

    def corrected(self, block: ScoreBlock) -> Array:
        """The block's influence, with this kind's correction for leverage."""
        return block.influence

    def factor(self, source: Scores) -> float:
        """A correction of all the source's scores at once."""
        return 1.0

    def blocks(self, source: Scores) -> Blocks[ScoreBlock]:
        return source.blocks.value

    def independent(self, scores: Array, positions: Array) -> Array:
        """A row for each independent draw, scaled so that S'S is the covariance."""
        return scores

    def matrix(self, effects: Effects) -> Array:
        if effects.parts is None:
            return np.full((len(effects.names),) * 2, np.nan)
        total = np.zeros((len(effects.names),) * 2)
        for part in effects.parts:
            if part.source.extra is not None:
                total[np.ix_(part.effects, part.effects)] += part.loading.T @ part.source.extra @ part.loading
        if not self.size and all(not part.source.rows for part in effects.parts):
            return total  # read from a file without rows
        if len(effects.parts) > 1 or not self._adds_up_by_block(effects.parts[0].source):
            return total + self._from_rows(*self.by_row(effects))
        part = effects.parts[0]
        loading = part.loading * self.factor(part.source)
        by_block = self.blocks(part.source).sum(lambda block: self._of_block(block, self._scores(block) @ loading))
        total[np.ix_(part.effects, part.effects)] += by_block
        return total

    def by_row(self, effects: Effects) -> tuple[Array, Array]:
        """The positions that the effects use, and the corrected score of each."""
        assert effects.parts is not None
        scores = np.zeros((self.size, len(effects.names)), order="F")
        used = np.zeros(self.size, dtype=bool)
        for part in effects.parts:
            loading = part.loading * self.factor(part.source)
            for position, values in self._remembered(part.source):
                for effect, column in zip(part.effects, (values @ loading).T):
                    scores[:, effect][position] += column
                used[position] = True
        return np.flatnonzero(used), scores if used.all() else scores[used]

    def _scores(self, block: ScoreBlock) -> Array:
        return self.corrected(block) * block.weight[:, None]

    def _remembered(self, source: Scores) -> list[tuple[Array, Array]]:
        """Aggregates and the bootstrap ask for the same sources again."""
        if source not in self._memo:
            self._memo[source] = self.blocks(source).map(lambda block: (block.position, self._scores(block))).collect()
        return self._memo[source]

    @cached_property
    def _memo(self) -> dict[Scores, list[tuple[Array, Array]]]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def _adds_up_by_block(self, source: Scores) -> bool:
        return True

    def _of_block(self, block: ScoreBlock, scores: Array) -> Array:
        return scores.T @ scores

    def _from_rows(self, positions: Array, scores: Array) -> Array:
        draws = self.independent(scores, positions)
        return draws.T @ draws


class HC1(Covariance):
    name = "HC1"

    def factor(self, source: Scores) -> float:
        if not source.parameters:
            return 1.0
        if source.parameters >= source.rows:
            raise DataError(
                f"HC1 needs more rows than columns, and has {source.rows:,} and {source.parameters:,.0f}. Use 'HC3'."
            )
        return float(np.sqrt(source.rows / (source.rows - source.parameters)))


class HC2(Covariance):
    name = "HC2"
    power = 0.5

    def corrected(self, block: ScoreBlock) -> Array:
        influence = block.influence.copy(order="F")
        for term in block.terms:
            growth = term.growth(self.name, partial(term.hat.without_own_row, power=self.power))
            influence[term.rows, term.quantity] += growth
        return influence


class HC3(HC2):
    name = "HC3"
    power = 1.0


class CRV1(Covariance):
    """Clusters in one way, or in two by inclusion and exclusion."""

    name = "CRV1"

    @property
    def degrees_of_freedom(self) -> float:
        return min(clustering.count - 1 for clustering in self.clusterings)

    def small_sample_factor(self, clusters: int) -> float:
        return clusters / (clusters - 1)

    def blocks(self, source: Scores) -> Blocks[ScoreBlock]:
        return source.blocks.value.with_whole_clusters()

    def clusters_of(self, block: ScoreBlock) -> Array:
        way = self.clusterings[0]
        if way.shapes_blocks and block.cluster is not None:
            return block.cluster
        assert way.codes is not None
        return way.codes[block.position]

    def independent(self, scores: Array, positions: Array) -> Array:
        way = self.clusterings[0]
        assert way.codes is not None
        return group_sums(scores, way.codes[positions]) * np.sqrt(self.small_sample_factor(way.count))

    def _adds_up_by_block(self, source: Scores) -> bool:
        return len(self.clusterings) == 1 and self.clusterings[0].shapes_blocks

    def _of_block(self, block: ScoreBlock, scores: Array) -> Array:
        return self._one_way(scores, self.clusters_of(block), self.clusterings[0].count)

    def _from_rows(self, positions: Array, scores: Array) -> Array:
        codes = [way.codes[positions].astype(np.int64) for way in self.clusterings if way.codes is not None]
        total = sum(self._one_way(scores, own, way.count) for way, own in zip(self.clusterings, codes))
        if len(codes) == 2:
            crossed = np.unique(codes[0] * (codes[1].max() + 1) + codes[1], return_inverse=True)[1]
            total = total - self._one_way(scores, crossed, crossed.max() + 1)
        return np.asarray(total)

    def _one_way(self, scores: Array, codes: Array, count: int) -> Array:
        totals = group_sums(scores, codes)
        return self.small_sample_factor(count) * (totals.T @ totals)


class CRV3(CRV1):
    """The cluster jackknife, without a refit."""

    name = "CRV3"

    def small_sample_factor(self, clusters: int) -> float:
        return (clusters - 1) / clusters

    def factor(self, source: Scores) -> float:
        """Scores that have no leverage to inflate them get G / (G − 1) in its place."""
        clusters = self.clusterings[0].count
        return 1.0 if source.has_leverage else clusters / (clusters - 1)

    def blocks(self, source: Scores) -> Blocks[ScoreBlock]:
        if self.clusterings[0].shapes_blocks:
            return super().blocks(source)
        return Blocks([merged(source.blocks.value.collect())])

    def corrected(self, block: ScoreBlock) -> Array:
        if block.plug_in is None:
            return block.influence
        cluster = self.clusters_of(block)
        influence = block.influence if block.recentring is None else block.influence + block.recentring
        influence = influence + block.plug_in * cluster_deletion(cluster, block.weight * block.target_share)[:, None]
        for term in block.terms:
            growth = term.growth(self, partial(term.hat.without_own_cluster, cluster=cluster[term.rows]))
            influence[term.rows, term.quantity] += growth
        return influence


COVARIANCES: dict[str, type[Covariance]] = {kind.name: kind for kind in (Covariance, HC1, HC2, HC3, CRV1, CRV3)}
