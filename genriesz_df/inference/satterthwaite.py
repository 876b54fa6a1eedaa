"""Bell and McCaffrey's degrees of freedom: those of CRV2 if the noise were independent and equal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.levels import level_sums
from ..core.matrices import Array, Matrix, dense, squared
from .hats import Hat, MeanHat
from .totals import membership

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
    squares = diagonal @ diagonal + by_level @ by_level * levels / max(1, levels - 1)
    if trace <= 1e-9 * scale:
        return np.inf
    return float(trace**2 / (squares + _squares_off_diagonal(fitted, float(squares))))


def _squares_off_diagonal(fitted: list[Matrix], beside: float) -> float:
    """Those of Σ F F', to the precision of what they stand `beside`. F'F has the same squares, and is often smaller."""
    fitted = [part if isinstance(part, np.ndarray) else part[:, np.unique(part.indices)] for part in fitted]
    clusters = fitted[0].shape[0]
    if sum(part.shape[1] for part in fitted) < clusters / 2:
        columns = np.hstack([dense(part) for part in fitted])
        on_diagonal = np.sum(np.sum(columns**2, axis=1) ** 2)
        if on_diagonal < MOST_CANCELLED * beside:
            return float(np.sum((columns.T @ columns) ** 2) - on_diagonal)
    covariance = np.zeros((clusters, clusters))
    for part in fitted:
        covariance += dense(part @ part.T)
    np.fill_diagonal(covariance, 0)
    return float(np.sum(covariance**2))
