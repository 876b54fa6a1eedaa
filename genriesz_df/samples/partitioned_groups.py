"""The groups of `by=` in a Dask frame. A pass splits each partition once, however many groups there are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..core.notices import Log
from ..core.partitions import on_partitions
from ..core.passes import once_per_partition
from ..core.shuffles import hashes
from ..frames.columns import read_numbers
from ..frames.reader import Reader
from .levels import Levels
from .selection import Selection


def groups_of(selection: Selection, rows: Array) -> Levels:
    return Levels.of("by=", [selection.reader.labels(name)[rows] for name in selection.roles.by_columns])


@dataclass(frozen=True, eq=False)
class Groups:
    """`distinct` has a row for each group of the frame's complete `rows`. `select` reads a partition for them all."""

    distinct: Levels
    rows: int
    select: Callable[[pd.DataFrame], Selection]

    def split(self, part: pd.DataFrame) -> tuple[Selection, list[Array]]:
        """The partition's selection, and each group's complete rows."""
        selection = self.select(part)
        rows = selection.complete_rows()[0]
        if not len(rows):
            return selection, [rows] * self.distinct.count
        codes = groups_of(selection, rows).numbered_as(self.distinct).codes
        ends = np.cumsum(np.bincount(codes, minlength=self.distinct.count))
        return selection, np.split(rows[np.argsort(codes, kind="stable")], ends[:-1])


@dataclass(frozen=True)
class Group:
    among: Groups
    code: int

    def within(self, part: pd.DataFrame) -> tuple[Selection, Array]:
        selection, rows = once_per_partition(self.among, lambda: self.among.split(part))
        return selection, rows[self.code]


def count_unweighted_groups(frame: Any, name: str, weights: str) -> int:
    """The labels of a column whose rows all have a weight of zero."""

    def keys(part: pd.DataFrame) -> tuple[Array, Array]:
        reader = Reader(part, {}, Log())
        labels = reader.labels(name)
        is_zero = read_numbers(reader.series(weights), weights, Log()) == 0
        key = hashes(labels)
        return np.unique(key[labels.codes >= 0]), np.unique(key[(labels.codes >= 0) & ~is_zero])

    every, weighted = (np.concatenate(own) for own in zip(*on_partitions(frame, keys)))
    return len(np.setdiff1d(every, weighted))
