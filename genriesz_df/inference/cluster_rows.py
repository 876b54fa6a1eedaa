"""Which rows each cluster has, in the shape that batched products take."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.matrices import CHUNK_CELLS, Array


@dataclass(frozen=True)
class ClusterRows:
    """For the clusters that occur, in the order of their codes: each has `sizes` rows of `order`, from `starts`."""

    order: Array
    starts: Array
    sizes: Array

    @classmethod
    def of(cls, cluster: Array) -> ClusterRows:
        order = np.argsort(cluster, kind="stable")
        starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
        return cls(order, starts, np.diff(starts, append=len(order)))

    def take(self, is_chosen: Array) -> ClusterRows:
        return ClusterRows(self.order, self.starts[is_chosen], self.sizes[is_chosen])

    def each(self) -> list[Array | slice]:
        return [as_slice(self.order[start : start + size]) for start, size in zip(self.starts, self.sizes)]

    def batches(self, width: int) -> Iterator[tuple[Array, Array, Array]]:
        """Clusters of like size: their places, a padded row of row numbers for each, and which of those are real."""
        sizes = self.sizes
        padded = np.where(sizes <= 8, sizes, np.ceil(1.25 ** np.ceil(np.log(sizes) / np.log(1.25))).astype(int))
        for size in np.unique(padded):
            chosen = np.flatnonzero(padded == size)
            count = min(len(chosen), 1 + len(chosen) * size * width // CHUNK_CELLS)
            for places in np.array_split(chosen, count):
                real = np.arange(size) < sizes[places, None]
                yield places, self.order[np.where(real, self.starts[places, None] + np.arange(size), 0)], real


def as_slice(rows: Array) -> Array | slice:
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
