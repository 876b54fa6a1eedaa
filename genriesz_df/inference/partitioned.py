"""Several sources' scores on one Dask frame, brought together one partition at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import GRRError
from ..core.matrices import Array, Matrix
from ..core.partitions import sum_partitions
from .scores import Scores
from .totals import added


@dataclass(frozen=True)
class PartitionScores:
    """The blocks of each source that has rows here, as positions and scores; and each position's cluster."""

    by_source: dict[Scores, list[tuple[Array, Array]]]
    clusters: Array

    @classmethod
    def of(cls, makers: dict[Scores, Callable[[Any], list[Any]]], partition: Any) -> PartitionScores:
        by_source: dict[Scores, list[tuple[Array, Array]]] = {}
        clusters = np.zeros(len(partition), dtype=np.intp)
        for source, make in makers.items():
            for block, scores in make(partition):
                by_source.setdefault(source, []).append((block.position, scores))
                if block.cluster is not None:
                    clusters[block.position] = block.cluster
        return cls(by_source, clusters)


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
    """One pass, with whole clusters. `scored` has each source's lazy blocks, as pairs of a block and its scores.

    The sources come from one reading of the frame, so they agree on a partition's positions and on its clusters' codes.
    """
    first = scored[0]
    if any(own.frame._name != first.frame._name or own.watch is not first.watch for own in scored):
        raise GRRError(
            "These outcomes are missing on different rows, so a Dask frame does not support their joint covariance. "
            "Fit on data.dropna(subset=...), or use adjusted_pvalues('holm')."
        )
    makers = {source: own.make for source, own in zip(sources, scored)}
    frame = first.frame if first.cluster is None else first.frame.shuffle(on=first.cluster)
    return sum_partitions(frame, functools.partial(_of_partition, makers, function), first.watch).value


def _of_partition(
    makers: dict[Scores, Callable[[Any], list[Any]]], function: Callable[[PartitionScores], Matrix], partition: Any
) -> _Sum | None:
    scores = PartitionScores.of(makers, partition)
    return _Sum(function(scores)) if scores.by_source else None
