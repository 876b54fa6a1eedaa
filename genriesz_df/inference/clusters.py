"""How many rows and clusters carry each arm, and whether that is enough for a standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.blocks import concatenate
from ..core.errors import DataError, GRRError
from ..core.matrices import Array
from ..estimation.folds import spans_folds
from ..estimation.influence import Fit
from ..estimation.nuisances import Predicted
from ..notices.log import Log
from .covariance import Clustering

FEW_CLUSTERS = 10
FEW_EFFECTIVE_CLUSTERS = 6


@dataclass(frozen=True)
class ClusterSupport:
    """Clusters in all, and for each side their number and their effective number under the weights."""

    total: int
    counts: Array
    effective: Array

    @classmethod
    def of(cls, fit: Fit, codes: Array | None) -> ClusterSupport:
        sides = fit.target.sides

        def masses(block: Predicted) -> tuple[Array, Array]:
            rows = block.rows
            cluster = rows.cluster if codes is None else codes[rows.position]
            assert cluster is not None
            return cluster.astype(np.intp) * sides + rows.side, rows.weight * np.abs(block.omega)

        def sums(pair: tuple[Array, ...]) -> tuple[int, Array]:
            cell, size = pair[0], (pair[0].max() // sides + 1) * sides
            present = np.bincount(cell, minlength=size).reshape(-1, sides) > 0
            mass = np.bincount(cell, pair[1], size).reshape(-1, sides)
            table = [present.sum(axis=0), mass.sum(axis=0), (mass**2).sum(axis=0)]
            return int(present.any(axis=1).sum()), np.array(table)

        pairs = fit.blocks.with_whole_clusters().map(masses)
        total, (counts, mass, squares) = pairs.sum(sums) if pairs.lazy else sums(concatenate(pairs.collect()))
        return cls(total, counts.astype(int), np.divide(mass**2, squares, out=np.zeros(sides), where=squares > 0))


def check_support(fit: Fit, rows: Array, clusterings: tuple[Clustering, ...], lenient: bool, log: Log) -> None:
    """Refuse an arm with one row or one cluster. With `lenient`, the target arm gets a warning instead."""
    arms = fit.target.arms or ("the sample",)
    rows = rows if fit.target.arms else rows.sum(keepdims=True)
    for side in np.flatnonzero(rows == 1).tolist():
        _alone(fit, side, arms[side], "one row" if not lenient else "one unit", "Use more data", lenient, log)
    for side in np.flatnonzero((rows > 1) & (rows < FEW_EFFECTIVE_CLUSTERS) & (not clusterings)).tolist():
        log.warn(
            f"Few units carry the estimate: there are fewer than {FEW_EFFECTIVE_CLUSTERS} for {arms[side]}. The "
            "interval may be too narrow."
        )
    for clustering in clusterings:
        support = ClusterSupport.of(fit, clustering.codes)
        counts, effective = support.counts, support.effective
        if not fit.target.arms:  # the sides are then the signs of α, and the thinner one limits the estimate
            counts, effective = np.array([support.total]), effective[effective > 0].min(keepdims=True, initial=np.inf)
        for side, (count, carrying) in enumerate(zip(counts, effective)):
            if count == 1 and rows[side] > 1:
                _alone(
                    fit, side, arms[side], f"one cluster of {clustering.name}", "Cluster at a finer level", lenient, log
                )
            elif count > 1 and carrying < FEW_EFFECTIVE_CLUSTERS and clustering.count >= FEW_CLUSTERS:
                log.warn(
                    f"Few clusters carry the estimate: {count} clusters of {clustering.name} hold {arms[side]}, "
                    f"effectively {carrying:.1f} by their weights. The interval may be too narrow."
                )


def _alone(fit: Fit, side: int, arm: str, what: str, advice: str, lenient: bool, log: Log) -> None:
    if not (lenient and side == fit.target.population):
        raise DataError(
            f"There is no standard error, because {arm} has only {what}. {advice}, or pool it with another arm."
        )
    log.warn(
        f"A cohort of {what} enters with a zero residual, so its own standard errors leave out the treated side's "
        "noise, and those of aggregates leave out its share. Joint tests, such as of pre-trends, reject too often."
    )


def check_count(clustering: Clustering, log: Log) -> None:
    if clustering.count < 2:
        raise DataError(
            f"There is no standard error, because {clustering.name} has only one cluster. Cluster at a finer level."
        )
    if clustering.count < FEW_CLUSTERS:
        log.warn(
            f"There are only {clustering.count} clusters of {clustering.name}. With so few clusters, the interval is "
            "unreliable."
        )


def check_within_folds(fit: Fit, clustering: Clustering) -> None:
    blocks = [block.rows for block in fit.blocks.collect()]
    if fit.cross_fitted and blocks[0].fold is not None and clustering.codes is not None:
        cluster = clustering.codes[np.concatenate([rows.position for rows in blocks])]
        if spans_folds(cluster, np.concatenate([rows.fold for rows in blocks])):
            raise GRRError(
                f"Clusters of {clustering.name} span the cross-fitting folds, so this needs a refit. "
                "Pass cluster= to the estimator, which keeps clusters whole."
            )
