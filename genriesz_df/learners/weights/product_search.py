"""Nearest points by blocked matrix products, for data in which a k-d tree would visit most of its leaves.

The expanded square |q|² − 2 q·p + |p|² loses digits, so it only rules points out. The rest are measured exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...core.matrices import Array
from ...core.progress import pulse

BLOCK_CELLS = 1 << 20  # distances in single precision: 4 MB
LEAST_QUERIES = 32  # in a block. With fewer, a product spends its time reading the points.
FAR = 1e30


class ProductSearch:
    """The points are dealt into `piles`, so that one pass over a block of distances leaves few of them to look at."""

    def __init__(self, points: Array, wanted: int) -> None:
        count, width = points.shape
        self.points = points
        self.wanted = min(wanted, count)
        self.piles = min(count, max(4 * math.isqrt(count), 4 * wanted))
        self.centre = points.mean(axis=0)
        # Twice the most that rounding can add to a distance, as a share of |q|² + |p|².
        self.slack = 2 * (width + 4) * float(np.finfo(np.float32).eps)
        centred = points - self.centre
        self.columns = np.zeros((width + 1, math.ceil(count / self.piles) * self.piles), dtype=np.float32)
        self.columns[:width, :count] = -2 * centred.T
        self.columns[width, :count] = (1 - self.slack) * np.einsum("ij,ij->i", centred, centred)
        self.columns[width, count:] = FAR

    def candidates(self, queries: Array, margin: float) -> Iterator[tuple[Array, Array, Array]]:
        """Queries, points and their squared distances, by blocks of queries.

        They include every point that is at most `margin` further than a query's `wanted`-th nearest.
        """
        step = max(LEAST_QUERIES, BLOCK_CELLS // self.columns.shape[1])
        room = np.empty((min(step, len(queries)), self.columns.shape[1]), dtype=np.float32)
        for start in range(0, len(queries), step):
            pulse()
            block = queries[start : start + step]
            query, point = self._near(block, margin, room[: len(block)])
            yield start + query, point, self._distances(block, query, point)

    def _near(self, queries: Array, margin: float, room: Array) -> tuple[Array, Array]:
        centred = queries - self.centre
        rows = np.ones((len(queries), len(self.columns)), dtype=np.float32)
        rows[:, :-1] = centred
        # With `own` added, each is a lower bound of a distance.
        lower = np.matmul(rows, self.columns, out=room).reshape(len(queries), -1, self.piles)
        own = (1 - self.slack) * np.einsum("ij,ij->i", centred, centred)
        least = lower.min(axis=1)
        # Any `wanted` distinct points bound the distance that is needed, and the best of the best piles do so tightly.
        query = np.repeat(np.arange(len(queries)), self.wanted)
        pile = np.argpartition(least, self.wanted - 1, axis=1)[:, : self.wanted].ravel()
        point = lower[query, :, pile].argmin(axis=1) * self.piles + pile
        limit = self._distances(queries, query, point).reshape(len(queries), -1).max(axis=1) + margin - own
        query, pile = np.nonzero(least <= limit[:, None])
        pair, depth = np.nonzero(lower[query, :, pile] <= limit[query, None])
        return query[pair], depth * self.piles + pile[pair]

    def _distances(self, queries: Array, query: Array, point: Array) -> Array:
        distances = np.empty(len(query))
        step = max(1, BLOCK_CELLS // queries.shape[1])
        for start in range(0, len(query), step):
            pairs = slice(start, start + step)
            gaps = queries[query[pairs]] - self.points[point[pairs]]
            distances[pairs] = np.einsum("ij,ij->i", gaps, gaps)
        return distances
