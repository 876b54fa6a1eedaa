"""Blocks that live in the partitions of a Dask frame, and are made afresh for every pass."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .blocks import Blocks, add
from .errors import GRRError
from .passes import over_partitions

T = TypeVar("T")
U = TypeVar("U")


def on_partitions(frame: Any, function: Callable[[Any], T]) -> tuple[T, ...]:
    return over_partitions(frame, lambda part: (function(part),), operator.add)


class PartitionedBlocks(Blocks[T]):
    """Nothing is kept on the workers between passes, so memory is bounded and a lost worker loses nothing."""

    lazy = True

    def __init__(self, frame: Any, make: Callable[[Any], list[T]], cluster: str | None) -> None:
        self.frame, self.make, self.cluster, self.jobs = frame, make, cluster, 1

    def map(self, function: Callable[[T], U]) -> Blocks[U]:
        make = self.make
        return PartitionedBlocks(self.frame, lambda part: [function(block) for block in make(part)], self.cluster)

    def sum(self, function: Callable[[T], Any]) -> Any:
        make = self.make
        return over_partitions(self.frame, lambda part: functools.reduce(add, map(function, make(part)), None), add)

    def collect(self) -> list[T]:
        raise GRRError("This needs all the rows in memory, so a Dask frame does not support it. Fit on data.compute().")

    def with_whole_clusters(self) -> Blocks[T]:
        return self if self.cluster is None else PartitionedBlocks(self.frame.shuffle(on=self.cluster), self.make, None)

    def as_frame(self, names: list[str]) -> Any:
        """A lazy frame on the data's index, from blocks that are pairs of positions and values."""
        import pandas as pd

        make: Any = self.make

        def frame_of(part: Any) -> Any:
            values = np.full((len(part), len(names)), np.nan)
            for position, block in make(part) if len(part) else ():
                values[position] = block
            return pd.DataFrame(values, index=part.index, columns=names)

        return self.frame.map_partitions(frame_of, meta=frame_of(self.frame._meta))

    def __reduce__(self) -> tuple[Any, ...]:
        # Functions sent to the workers may hold these blocks in a closure, and never use them there.
        return Blocks, ((),)
