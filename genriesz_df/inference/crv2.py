"""CRV2: each cluster's residuals over the root of I − H_gg, with Bell and McCaffrey's degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.blocks import Blocks
from ..core.errors import GRRError
from ..core.matrices import Array, Matrix, dense, level_sums, squared, vstack
from ..core.passes import in_lockstep
from .clustered import CRV3
from .effects import Effects, InfluenceFunction, Part, ResidualTerm, ScoreBlock, merged
from .leverage import Leverage, MeanLeverage
from .strata import SmallLevels
from .totals import cross, membership, squares

# Bell and McCaffrey's degrees of freedom: those of CRV2 if the noise were independent and equal.


MOST_CLUSTERS = 2000  # of those that weigh most, whose covariances count. The others add only their variances.
MOST_CANCELLED = 1e4  # times what is left of a difference of squares


@dataclass(frozen=True)
class WorkingCovariance:
    """That of the clusters' totals of one regression's weighted residuals: diag(`squares`) − Σ F F' over `fitted`."""

    squares: Array
    fitted: tuple[Matrix, ...] = ()

    @classmethod
    def of(cls, hat: Leverage | MeanLeverage, loading: Array, cluster: Array, clusters: int) -> WorkingCovariance:
        """`loading` holds each row's weight times its corrected loading."""
        regression = hat if isinstance(hat, Leverage) else hat.as_regression()
        rooted = loading * np.sqrt(np.abs(regression.weight * regression.curvature))
        fitted = [dense(level_sums(regression.features, rooted, cluster, clusters)) @ regression.root]
        if regression.level is not None:
            entries = (rooted * regression.level_root, (cluster, regression.level))
            fitted.append(sparse.csr_matrix(entries, (clusters, int(regression.level.max(initial=0)) + 1)))
        return cls(np.bincount(cluster, loading**2, clusters), tuple(fitted))

    @property
    def diagonal(self) -> Array:
        return self.squares - sum(np.ravel(squared(part).sum(axis=1)) for part in self.fitted)


@dataclass(frozen=True)
class Working:
    """Of one contrast of one fit, with an entry for each of its own `clusters`, which are in order.

    `by_level` holds the variances of totals that the `regressions` cannot measure, and that count as independent.
    """

    clusters: Array
    regressions: list[WorkingCovariance]
    by_level: Array


def degrees_of_freedom(parts: Sequence[tuple[float, Working]]) -> float:
    """Of a sum of `parts`, each with its factor."""
    if not any(part.regressions for _, part in parts):
        return np.inf
    clusters = np.unique(np.concatenate([part.clusters for _, part in parts]))
    places = [clusters.searchsorted(part.clusters) for _, part in parts]
    diagonal = np.zeros(len(clusters))
    by_level = np.zeros(len(clusters))
    scale = 0.0
    for (factor, part), own in zip(parts, places):
        by_level[own] += factor * part.by_level
        for regression in part.regressions:
            diagonal[own] += factor * regression.diagonal
            scale += factor * regression.squares.sum()
    top = np.argsort(-diagonal)[: min(MOST_CLUSTERS, np.count_nonzero(diagonal > 0))]
    fitted = []
    for (factor, part), own in zip(parts, places):
        to_top = np.sqrt(factor) * membership(own, len(clusters)).T.tocsr()[top]
        fitted += [to_top @ columns for regression in part.regressions for columns in regression.fitted]
    levels = int(np.count_nonzero(by_level))
    trace = diagonal.sum() + by_level.sum()
    squared_total = diagonal @ diagonal + by_level @ by_level * levels / max(1, levels - 1)
    if trace <= 1e-9 * scale:
        return np.inf
    return float(trace**2 / (squared_total + _squares_off_diagonal(fitted, float(squared_total))))


def _squares_off_diagonal(fitted: list[Matrix], beside: float) -> float:
    """Those of Σ F F', to the precision of what they stand `beside`. F'F has the same squares, and is often smaller."""
    clusters = fitted[0].shape[0]
    slopes = np.hstack([part for part in fitted if isinstance(part, np.ndarray)])
    levels = sparse.hstack([sparse.csr_matrix((clusters, 1)), *filter(sparse.issparse, fitted)], format="csr")
    on_diagonal = np.sum((squares(slopes.T) + squares(levels.T)) ** 2)
    if slopes.shape[1] < clusters and on_diagonal < MOST_CANCELLED * beside:
        # A cluster may hold many levels, or a level many clusters.
        is_tall = np.sum(np.diff(levels.indptr) ** 2.0) < np.sum(np.bincount(levels.indices) ** 2.0)
        of_levels = cross(levels if is_tall else levels.T).data
        total = np.sum(cross(slopes) ** 2) + 2 * np.sum((levels.T @ slopes) ** 2) + of_levels @ of_levels
        return float(total - on_diagonal)
    covariance = cross(slopes.T) + dense(cross(levels.T))
    np.fill_diagonal(covariance, 0)
    return float(np.sum(covariance**2))


@dataclass(frozen=True)
class _Piece:
    """What a block of whole `clusters` adds to a `Working`. The `regressions` are by quantity.

    The variance that they cannot measure is `by_cluster`, but by row in the levels that have one square.
    """

    clusters: Array
    regressions: dict[int, WorkingCovariance]
    by_cluster: Array
    lone_levels: Array
    lone_clusters: Array
    lone_squares: Array


class CRV2(CRV3):
    name = "CRV2"
    power = 0.5
    pools_degrees = True

    def small_sample_factor(self, clusters: int) -> float:
        return 1.0

    def blocks(self, source: InfluenceFunction) -> Blocks[ScoreBlock]:
        """In memory one block, kept until the degrees of freedom have been found."""
        if source.blocks.value.lazy:
            if not source.blocks.value.cluster_codes:
                raise GRRError(
                    f"A Dask frame does not support cov_type='CRV2' with {self.clusterings[0].count:,} clusters. Use "
                    "cov_type='CRV1' or 'CRV3', or pass data.compute()."
                )
            return super().blocks(source)
        if self._memo.get("last", (None,))[0] is not source:
            self._memo["last"] = source, Blocks([merged(source.blocks.value.collect())])
        blocks: Blocks[ScoreBlock] = self._memo["last"][1]
        return blocks

    def residual_scale(self, block: ScoreBlock, small: list[SmallLevels]) -> Array | None:
        """A level's estimated effect is in the spread of the effect too, with a share of its noise. Count that once."""
        if block.strata is None or not small or self.of_sample:
            return None
        levels = small[0]
        level = block.strata.levels[:, 0]
        is_measured = levels.lone_rows[level, block.strata.side] == 0
        is_weighted = np.ndim(block.target_share) == 0 or block.target_share == 0
        return np.sqrt(np.maximum(1 - levels.concentration[level] * (is_measured & is_weighted), 0))

    def degrees_by_effect(self, effects: Effects) -> Array:
        if self._lacks_rows(effects.parts or ()):
            return super().degrees_by_effect(effects)
        parts: list[list[tuple[float, Working]]] = [[] for _ in effects.keys]

        def enter(part: Part) -> None:
            for effect, loading in zip(part.effects, part.loading.T):
                if part.source.has_leverage and (size := loading[np.argmax(np.abs(loading))]):
                    parts[effect].append((size**2, self._working(part.source, tuple(np.round(loading / size, 12)))))

        in_lockstep(enter, effects.parts or ())
        self._memo.pop("last", None)
        return np.minimum([degrees_of_freedom(own) for own in parts], self.degrees_of_freedom)

    def _working(self, source: InfluenceFunction, contrast: tuple[float, ...]) -> Working:
        """Of one contrast of the source's quantities: its regressions, and the variance that they cannot measure."""
        if (source, contrast) not in self._memo:
            small = self.small_levels(source)
            pieces = self.blocks(source).sum(lambda block: [self._piece(self.as_asked(block, small), small, contrast)])
            self._memo[source, contrast] = _joined(pieces)
        working: Working = self._memo[source, contrast]
        return working

    def _piece(self, block: ScoreBlock, small: list[SmallLevels], contrast: tuple[float, ...]) -> _Piece:
        codes = self.clusterings[0].codes
        coded = self.clusters_of(block) if codes is None else codes[block.position]
        clusters, cluster = np.unique(coded, return_inverse=True)
        level = np.zeros(len(cluster), dtype=np.intp)
        is_unmeasured = has_one_square = np.zeros(len(cluster), dtype=bool)
        if block.strata is not None and small:
            level = block.strata.levels[:, 0]
            is_unmeasured = small[0].unmeasured[level]
            has_one_square = small[0].one_square[level]
        regressions = {}
        lost_squares = np.zeros(len(cluster))
        for term, loading, corrected in self._by_regression(block, cluster, contrast):
            weight = block.weight[term.rows]
            lost = is_unmeasured[term.rows]
            lost_squares[term.rows] += (weight * loading * lost) ** 2
            regressions[term.quantity] = WorkingCovariance.of(
                term.hat, weight * corrected * ~lost, cluster[term.rows], len(clusters)
            )
        return _Piece(
            clusters=clusters,
            regressions=regressions,
            by_cluster=np.bincount(cluster, lost_squares * ~has_one_square, len(clusters)),
            lone_levels=level[has_one_square],
            lone_clusters=coded[has_one_square],
            lone_squares=lost_squares[has_one_square],
        )

    def _by_regression(
        self, block: ScoreBlock, cluster: Array, contrast: tuple[float, ...]
    ) -> list[tuple[ResidualTerm, Array, Array]]:
        """A term of each regression, with its loading in the contrast before and after the correction."""
        terms = [term for term in block.terms if term.of_weights] or list(block.terms)
        by_rows: dict[Any, list[ResidualTerm]] = {}
        for term in terms:
            for first in np.arange(len(cluster))[term.rows][:1]:  # a block may lack an arm
                by_rows.setdefault(first, []).append(term)
        found = []
        for alike in by_rows.values():
            factors = np.array([contrast[term.quantity] for term in alike])
            if all(np.array_equal(term.loading, alike[0].loading) for term in alike[1:]) and len(alike) > 1:
                # Arms that are fitted together have one loading, and each its own rows' residuals.
                factors = np.sqrt(np.mean(factors**2, keepdims=True))
            loading = sum(factor * term.loading for factor, term in zip(factors, alike))
            change = sum(factor * self.loading_change(term, block) for factor, term in zip(factors, alike))
            found.append((alike[0], np.asarray(loading), np.asarray(loading + change)))
        return found


def _joined(pieces: list[_Piece]) -> Working:
    """The last of its clusters stands for each level that has one square."""

    def together(name: str) -> Array:
        return np.concatenate([getattr(piece, name) for piece in pieces])

    clusters = together("clusters")
    order = np.argsort(clusters)
    levels = together("lone_levels")
    last = np.zeros(levels.max(initial=0) + 1, dtype=np.intp)
    np.maximum.at(last, levels, clusters[order].searchsorted(together("lone_clusters")))
    by_level = together("by_cluster")[order] + np.bincount(last[levels], together("lone_squares"), len(clusters))
    quantities = sorted({quantity for piece in pieces for quantity in piece.regressions})
    return Working(clusters[order], [_stacked(pieces, quantity, order) for quantity in quantities], by_level)


def _stacked(pieces: list[_Piece], quantity: int, order: Array) -> WorkingCovariance:
    """One regression's, with the clusters of all the pieces in `order`."""
    if len(pieces) == 1:
        return pieces[0].regressions[quantity]
    has_rows = np.concatenate([np.full(len(piece.clusters), quantity in piece.regressions) for piece in pieces])
    placed = sparse.identity(len(order), format="csr")[order][:, has_rows]
    parts = [piece.regressions[quantity] for piece in pieces if quantity in piece.regressions]
    fitted = []
    for matrices in zip(*(part.fitted for part in parts)):
        for matrix in filter(sparse.issparse, matrices):  # each ends at its own last level
            matrix.resize(matrix.shape[0], max(one.shape[1] for one in matrices))
        fitted.append(placed @ vstack(matrices))
    return WorkingCovariance(placed @ np.concatenate([part.squares for part in parts]), tuple(fitted))
