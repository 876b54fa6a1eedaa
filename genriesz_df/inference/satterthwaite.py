"""Bell and McCaffrey's degrees of freedom: those of CRV2 if the noise were independent and equal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.levels import level_sums
from ..core.matrices import Array, Matrix, dense, squared
from .hats import Hat, MeanHat
from .totals import cross, membership, squares

MOST_CLUSTERS = 2000  # of those that weigh most, whose covariances count. The others add only their variances.
MOST_CANCELLED = 1e4  # times what is left of a difference of squares


@dataclass(frozen=True)
class WorkingCovariance:
    """That of the clusters' totals of one regression's weighted residuals: diag(`squares`) − Σ F F' over `fitted`."""

    squares: Array
    fitted: tuple[Matrix, ...] = ()

    @classmethod
    def of(cls, hat: Hat | MeanHat, loading: Array, cluster: Array, clusters: int) -> WorkingCovariance:
        """`loading` holds each row's weight times its corrected loading."""
        regression = hat if isinstance(hat, Hat) else hat.as_regression()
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
