"""A small weighted sample of rows that are costly to read, on which Newton's method finds most of its way.

A row's chance grows with its distance from its own side's means. So a category that is rare in an arm is kept whole,
and the order of the rows does not matter. The sketch only spares passes: every fit is judged on all the rows.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.blocks import Blocks, take
from ..core.matrices import Array, squared
from ..samples.moments import Moments, Scaling
from ..samples.rows import Rows

ROWS_PER_COLUMN = 400  # on each side
LEAST_ROWS = 30_000
MOST_CELLS = 3e7  # of all the sketches in a process, as where many groups are fitted at once
OTHER_CELLS = 8  # that a row takes beside its columns


class _Room:
    """The cells that sketches may still take."""

    def __init__(self) -> None:
        self.cells = MOST_CELLS
        self._lock = threading.Lock()

    @contextmanager
    def share_of(self, wanted: float) -> Iterator[float]:
        """The part of the `wanted` cells that is granted. Half of what is free is left for others."""
        with self._lock:
            granted = min(wanted, self.cells // 2)
            self.cells -= granted
        try:
            yield granted / wanted
        finally:
            with self._lock:
                self.cells += granted


_ROOM = _Room()


@dataclass
class Sketch:
    """Its `blocks` are there only while the models are fitted, and never travel to the workers."""

    blocks: list[Rows] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch, ()

    @contextmanager
    def rates(self, moments: Moments, stored_width: int) -> Iterator[Array | None]:
        """The share of each side's rows to draw, or None where there is no room for enough."""
        width = moments.mean.shape[1]
        rows = np.minimum(moments.count, max(LEAST_ROWS, ROWS_PER_COLUMN * width))
        with _ROOM.share_of(int(rows.sum()) * (stored_width + OTHER_CELLS)) as granted:
            is_useful = width > 1 and granted * rows.max() >= min(rows.max(), 30 * width)
            try:
                yield granted * rows / np.maximum(moments.count, 1) if is_useful else None
            finally:
                self.blocks = []

    def draw(self, blocks: Blocks[Rows], rates: Array, moments: Moments, scaling: Scaling) -> None:
        """`moments` are in the columns' own units, and the blocks have the `scaling`."""
        weight = np.where(moments.weight > 0, moments.weight, 1)
        mean = (moments.mean - scaling.shift) / scaling.scale
        variance = moments.scatter / weight[:, None] / scaling.scale**2
        varies = variance > 1e-14
        precision = np.divide(1, variance * varies.sum(axis=1, keepdims=True), out=np.zeros_like(mean), where=varies)
        per_weight = np.where(rates < 1, rates * moments.count / weight, np.inf)
        self.blocks = blocks.sum(partial(_drawn, per_weight, mean, precision))


def _drawn(per_weight: Array, mean: Array, precision: Array, rows: Rows) -> list[Rows]:
    chance = np.empty(len(rows))
    for side, (rate, centre, own_precision) in enumerate(zip(per_weight, mean, precision)):
        own = rows.of_side(side)
        terms = rows.observed.terms[own]
        distance = squared(terms) @ own_precision - terms @ (2 * centre * own_precision) + centre**2 @ own_precision
        chance[own] = np.minimum(1, rate * rows.weight[own] * (1 + np.maximum(distance, 0)) / 2)
    kept = np.flatnonzero(np.random.default_rng((len(rows), int(rows.position[0]))).random(len(rows)) < chance)
    if not len(kept):
        return []
    drawn = take(replace(rows, points=()), kept)
    return [replace(drawn, weight=drawn.weight / chance[kept])]
