"""Bell and McCaffrey's degrees of freedom: those of CRV2 if the noise were independent and equal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.levels import level_sums
from ..core.matrices import Array, Matrix, dense, squared
from .hats import Hat, MeanHat

MOST_CLUSTERS = 2000  # of those that weigh most, whose covariances count. The others add only their variances.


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


def degrees_of_freedom(parts: Sequence[tuple[float, WorkingCovariance]], by_level: Array) -> float:
    """Of a sum of `parts`, each with its factor. `by_level` holds the variances of totals that count as independent."""
    diagonal = sum((factor * part.diagonal for factor, part in parts), np.zeros(len(parts[0][1].squares)))
    top = np.argsort(-diagonal)[: min(MOST_CLUSTERS, np.count_nonzero(diagonal > 0))]
    covariance = np.zeros((len(top), len(top)))
    for factor, part in parts:
        for fitted in part.fitted:
            covariance -= factor * dense(fitted[top] @ fitted[top].T)
    np.fill_diagonal(covariance, 0)
    levels = np.count_nonzero(by_level)
    trace = diagonal.sum() + by_level.sum()
    squares = diagonal @ diagonal + np.sum(covariance**2) + by_level @ by_level * levels / max(1, levels - 1)
    scale = sum(factor * part.squares.sum() for factor, part in parts)
    return float(trace**2 / squares) if trace > 1e-9 * scale else np.inf
