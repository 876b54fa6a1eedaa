"""Several sources' scores on one Dask frame, brought together one partition at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import GRRError
from ..core.joint_partitions import are_read_alike, sum_jointly
from ..core.matrices import Array, Matrix
from .scores import ScoreBlock, Scores
from .totals import added

Placed = tuple[Array, Array | None, Array]  # a block's positions, clusters and scores


@dataclass(frozen=True)
class PartitionScores:
    """The blocks of each source that has rows here, as positions and scores; and each position's cluster."""

    by_source: dict[Scores, list[tuple[Array, Array]]]
    clusters: Array


@dataclass(frozen=True)
class _Sum:
    """Variances, or a covariance that is sparse in some partitions and dense in others."""

    value: Matrix

    def __add__(self, other: _Sum) -> _Sum:
        if self.value.ndim == 1:
            return _Sum(self.value + other.value)
        return _Sum(added([self.value, other.value], self.value.shape[0]))


def sum_over_partitions(
    sources: Sequence[Scores], scored: Sequence[Any], function: Callable[[PartitionScores], Matrix]
) -> Matrix:
    """One pass, with whole clusters. `scored` has each source's lazy blocks, as pairs of a block and its scores."""
    if not are_read_alike(scored):
        raise GRRError(
            "These outcomes are missing on different rows, so a Dask frame does not support their joint covariance. "
            "Fit on data.dropna(subset=...), or use adjusted_pvalues('holm')."
        )
    return sum_jointly([own.map(_placed) for own in scored], partial(_of_partition, sources, function)).value


def _placed(pair: tuple[ScoreBlock, Array]) -> Placed:
    """It lets the block's features go, before the next source's are made."""
    block, scores = pair
    return block.position, block.cluster, scores


def _of_partition(
    sources: Sequence[Scores], function: Callable[[PartitionScores], Matrix], blocks: list[list[Placed]], size: int
) -> _Sum | None:
    by_source: dict[Scores, list[tuple[Array, Array]]] = {}
    clusters = np.zeros(size, dtype=np.intp)
    for source, own in zip(sources, blocks):
        for position, cluster, scores in own:
            by_source.setdefault(source, []).append((position, scores))
            if cluster is not None:
                clusters[position] = cluster
    return _Sum(function(PartitionScores(by_source, clusters))) if by_source else None
