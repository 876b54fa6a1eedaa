"""Totals over all the rows, so that the code which reads them in memory also reads each partition of a Dask frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.errors import DataError, shown
from ...core.matrices import Array
from ..frames.periods import Periods, labels_on, on_frame
from ..frames.reader import Reader

T = TypeVar("T")

NAMED = 3  # of the members that a message is about


class GlobalTotals:
    """What holds for all the rows, by name. This one is for rows in memory, which are all there are.

    Totals add up by `+`, and tuples of them element by element. Every partition must ask for the same names.
    """

    is_whole = True
    checks = True  # False once the data have passed, and are only read again

    def total(self, name: str, own: T) -> T | None:
        """For a check, which is skipped on None and made when the code is run again."""
        return own

    def needed(self, name: str, own: T) -> T:
        """A total without which the code cannot go on."""
        return own

    def agreed(self, name: str, read: Callable[[], T]) -> T:
        """What depends only on which labels occur, and so can be read from a few rows that have them all."""
        return read()

    def by_label(self, name: str, labels: pd.Categorical, read: Callable[[], Array]) -> Array:
        """As `agreed`, for a value that goes with each of the `labels`, which have no gaps."""
        return read()


WHOLE = GlobalTotals()


class Pending(Exception):
    """A total is needed that takes another pass."""


class PartitionPool(GlobalTotals):
    """One partition's. `known` has what earlier passes found, and `asked` gets its parts of the other totals."""

    is_whole = False

    def __init__(self, known: dict[str, Any], checks: bool = True) -> None:
        self.known = known
        self.checks = checks
        self.asked: dict[str, Any] = {}

    def total(self, name: str, own: T) -> T | None:
        if name not in self.known:
            self.asked[name] = own
        return self.known.get(name)

    def needed(self, name: str, own: T) -> T:
        total = self.total(name, own)
        if total is None:
            raise Pending
        return total

    def agreed(self, name: str, read: Callable[[], T]) -> T:
        value: T = self.known[name]
        return value

    def by_label(self, name: str, labels: pd.Categorical, read: Callable[[], Array]) -> Array:
        value_of, dtype = self.known[name]
        levels = labels.categories.tolist()
        if new := [level for level in levels if level not in value_of]:
            raise DataError(
                f"The {name} {shown(new[0])} was not in the Dask frame when it was first read, so its rows change "
                "between passes. Persist the frame, or write it to Parquet first."
            )
        return np.array([value_of[level] for level in levels], dtype=dtype)[labels.codes]


class PilotPool(PartitionPool):
    """For a few rows that have every label. They settle what the partitions are to agree on."""

    def agreed(self, name: str, read: Callable[[], T]) -> T:
        value = self.known[name] = read()
        return value

    def by_label(self, name: str, labels: pd.Categorical, read: Callable[[], Array]) -> Array:
        values = read()
        self.known[name] = dict(zip(labels.tolist(), values.tolist())), values.dtype
        return values


@dataclass(frozen=True)
class CountWithExamples:
    """How many members a message is about, and the first few in the order of their labels."""

    count: int
    first: tuple[Any, ...]

    @classmethod
    def of(cls, labels: pd.Index, marked: Array) -> CountWithExamples:
        places = np.flatnonzero(marked)
        return cls(len(places), tuple(labels[places[:NAMED]]))

    def __add__(self, other: CountWithExamples) -> CountWithExamples:
        both = [*self.first, *other.first]
        try:
            both.sort()
        except TypeError:
            both.sort(key=str)
        return CountWithExamples(self.count + other.count, tuple(both[:NAMED]))

    def __bool__(self) -> bool:
        return self.count > 0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(shown, self.first))

    @property
    def unnamed(self) -> int:
        return self.count - len(self.first)


def read_periods(reader: Reader, name: str, rows: Array, pool: GlobalTotals) -> Periods:
    """The periods of all the data, with codes for these `rows`."""
    periods = pool.agreed("periods", lambda: Periods.read(reader, name, rows))
    if pool.is_whole:
        return periods
    codes = pool.by_label("time", labels_on(reader, name, rows), lambda: periods.codes[rows])
    return replace(periods, codes=on_frame(codes, rows, len(reader.frame)))
