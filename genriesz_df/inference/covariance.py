"""Covariances from scores, for independent rows and for clusters in one or two ways."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from ..core.blocks import Blocks
from ..core.errors import DataError, GRRError, warn
from ..core.matrices import Array, group_sums
from ..estimation.influence import Influence, Scores
from ..notices.log import Log
from .effects import Effects, Source


@dataclass(frozen=True)
class Clustering:
    """`codes` is by position, and None for a Dask frame, whose blocks carry their own."""

    name: str
    codes: Array | None
    count: int


@dataclass(frozen=True)
class Sampling:
    """How the observations were drawn. `regroups` is set where the clusters are not those of the fit."""

    cov_type: str
    size: int
    clusterings: tuple[Clustering, ...] = field(default=())
    regroups: bool = False

    @property
    def degrees_of_freedom(self) -> float:
        return min((clustering.count - 1 for clustering in self.clusterings), default=np.inf)

    @cached_property
    def _scores(self) -> dict[int, tuple[Source, Blocks[Scores]]]:
        return {}

    def scores(self, source: Source) -> Blocks[Scores]:
        if id(source) not in self._scores:
            clusters = self.clusterings[0].codes if self.regroups and self.clusterings else None
            self._scores[id(source)] = source, source.scores(self.cov_type, clusters)
        return self._scores[id(source)][1]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def source_factor(self, source: Source) -> float:
        """HC1's n / (n − k); and under CRV3, G / (G − 1) for scores that have no leverage to inflate them."""
        if self.cov_type == "HC1" and isinstance(source, Influence):
            reports = [report for report in source.fit.reports if report.model != "outcome model"]
            folds = len(reports) / max(1, len({report.arm for report in reports}))
            rows, columns = source.fit.rows, sum(report.columns for report in reports) / max(1, folds)
            if columns >= rows:
                raise DataError(f"HC1 needs more rows than columns, and has {rows:,} and {columns:,.0f}. Use 'HC3'.")
            return float(np.sqrt(rows / (rows - columns)))
        if self.cov_type == "CRV3" and not isinstance(source, Influence):
            return self.clusterings[0].count / (self.clusterings[0].count - 1)
        return 1.0

    def cluster_factor(self, count: int) -> float:
        return (count - 1) / count if self.cov_type == "CRV3" else count / (count - 1)


def row_scores(effects: Effects, sampling: Sampling) -> tuple[Array, Array]:
    """The positions that the effects use, and the score of each."""
    assert effects.parts is not None
    scores, used = (np.zeros((sampling.size, len(effects.names)), order="F"), np.zeros(sampling.size, dtype=bool))
    for part in effects.parts:
        columns = np.flatnonzero(part.loading.any(axis=0))
        loading = part.loading[:, columns] * sampling.source_factor(part.source)
        for block in sampling.scores(part.source).collect():
            scores[np.ix_(block.position, columns)] += block.values @ loading
            used[block.position] = True
    return np.flatnonzero(used), scores if used.all() else scores[used]


def independent_scores(effects: Effects, sampling: Sampling, purpose: str) -> Array:
    """A row for each cluster or observation, scaled so that S'S is the covariance."""
    if len(sampling.clusterings) > 1:
        raise GRRError(f"{purpose} resamples clusters in one way. Choose one first, with with_covariance(cluster=...).")
    if _extra(effects).any():
        raise GRRError(
            f"{purpose} is not valid for matching, whose variance is more than a sum over rows. "
            "Use riesz_method='bregman'."
        )
    positions, scores = row_scores(effects, sampling)
    if not sampling.clusterings:
        return scores
    clustering = sampling.clusterings[0]
    assert clustering.codes is not None
    return group_sums(scores, clustering.codes[positions]) * np.sqrt(sampling.cluster_factor(clustering.count))


def _extra(effects: Effects) -> Array:
    total = np.zeros((len(effects.names),) * 2)
    for part in effects.parts or ():
        if part.source.extra is not None:
            total += part.loading.T @ part.source.extra @ part.loading
    return total


def covariance(effects: Effects, sampling: Sampling, log: Log | None = None) -> Array:
    if effects.parts is None:
        return np.full((len(effects.names),) * 2, np.nan)
    clusterings = sampling.clusterings
    if len(effects.parts) == 1 and _adds_up_by_block(effects.parts[0].source, sampling):
        part = effects.parts[0]
        loading = part.loading * sampling.source_factor(part.source)
        clustered = bool(clusterings)
        total = sampling.scores(part.source).sum(lambda b: _outer(b.values @ loading, b.cluster if clustered else None))
        return np.asarray(total * (sampling.cluster_factor(clusterings[0].count) if clustered else 1) + _extra(effects))
    positions, scores = row_scores(effects, sampling)
    if not clusterings:
        return _outer(scores, None) + _extra(effects)
    codes = [way.codes[positions].astype(np.int64) for way in clusterings if way.codes is not None]
    total = sum(sampling.cluster_factor(way.count) * _outer(scores, own) for way, own in zip(clusterings, codes))
    if len(clusterings) == 1:
        return np.asarray(total)
    crossed = np.unique(codes[0] * (codes[1].max() + 1) + codes[1], return_inverse=True)[1]
    return _without_negative_part(total - sampling.cluster_factor(crossed.max() + 1) * _outer(scores, crossed), log)


def _adds_up_by_block(source: Source, sampling: Sampling) -> bool:
    """A fit's blocks hold its own clusters whole."""
    ways = len(sampling.clusterings)
    return not ways or (ways == 1 and not sampling.regroups and isinstance(source, Influence))


def _outer(scores: Array, cluster: Array | None) -> Array:
    sums = scores if cluster is None else group_sums(scores, cluster)
    return sums.T @ sums


def _without_negative_part(matrix: Array, log: Log | None) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -1e-12 * abs(values[-1]):
        return matrix
    (warn if log is None else log.warn)(
        "The two-way covariance has negative eigenvalues, which were set to zero, so some errors are too small. "
        "There are too few clusters in one way: cluster in the other alone."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T


@dataclass(frozen=True)
class Inference:
    """Estimates with a covariance, and Student's t (or the normal) to go with them."""

    names: tuple[str, ...]
    values: Array
    covariance: Array
    degrees_of_freedom: float

    @classmethod
    def of(cls, splits: Sequence[Effects], sampling: Sampling, log: Log | None = None) -> Inference:
        """Over repeated splits: the median estimate, and the median of each variance plus its squared distance."""
        names, covariances = splits[0].names, [covariance(split, sampling, log) for split in splits]
        if len(splits) == 1:
            return cls(names, splits[0].values, covariances[0], sampling.degrees_of_freedom)
        centre = np.median([split.values for split in splits], axis=0)
        widened = np.array(
            [own + np.outer(split.values - centre, split.values - centre) for split, own in zip(splits, covariances)]
        )
        mean = widened.mean(axis=0)
        # Medians entry by entry need not make a covariance matrix, so the correlations are the mean's.
        ratio = np.sqrt(np.median(widened, axis=0).diagonal() / np.maximum(mean.diagonal(), np.finfo(float).tiny))
        return cls(names, centre, mean * np.outer(ratio, ratio), sampling.degrees_of_freedom)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.errors

    @property
    def p_values(self) -> Array:
        lower, df = -np.abs(self.statistics), self.degrees_of_freedom
        return 2 * (special.ndtr(lower) if np.isinf(df) else special.stdtr(df, lower))

    def critical_value(self, alpha: float) -> float:
        check_alpha(alpha)
        df = self.degrees_of_freedom
        return float(special.ndtri(1 - alpha / 2) if np.isinf(df) else special.stdtrit(df, 1 - alpha / 2))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        half = self.critical_value(alpha) * self.errors
        return self.values - half, self.values + half


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, (float, np.floating)) and 0 < alpha < 1):
        raise GRRError(f"alpha={alpha!r} must lie between 0 and 1. For a 95% interval, use alpha=0.05.")
