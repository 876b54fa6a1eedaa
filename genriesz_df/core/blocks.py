"""Sums and maps of pure functions over blocks of rows, now or when first asked for."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any, Generic, TypeVar, cast

import numpy as np
from scipy import sparse

from .matrices import Array, vstack
from .threads import Mapper, pulse, pulsing_map, threaded_map

# A value that is computed when it is first asked for.


T = TypeVar("T")


class Deferred(Generic[T]):
    """Give it a `partial` of a module's function, and it pickles whether or not it has been computed."""

    __slots__ = ("_compute", "_value")

    def __init__(self, compute: Callable[[], T] | None, value: T | None = None) -> None:
        self._compute = compute
        self._value = value

    @classmethod
    def of(cls, value: T) -> Deferred[T]:
        return cls(None, value)

    @property
    def value(self) -> T:
        compute = self._compute
        if compute is not None:
            self._value = compute()
            self._compute = None
        return cast(T, self._value)


# Sums and maps of pure functions over blocks of rows.


U = TypeVar("U")

BLOCK_CELLS = 1 << 19  # 4 MB: two passes over a block find it in the cache
MIN_BLOCK_ROWS = 4096
MANY_BLOCKS = 32  # past these, blocks grow up to fourfold, since threads lose time over short steps
PARTITION_GROWTH = 16  # of a block's size
MIN_THREADED_BLOCKS = 4


class Blocks(Generic[T]):
    """Blocks held in memory. Sums add up in block order, so threads never change a result."""

    lazy = False
    cluster_codes = 0  # of lazy blocks, if they all number the clusters alike

    def __init__(self, items: Iterable[T], jobs: int | None = None) -> None:
        self.items = list(items)
        self.jobs = jobs

    def map(self, function: Callable[[T], U]) -> Blocks[U]:
        if len(self.items) == 1:
            return Blocks([function(self.items[0])], self.jobs)
        with self._mapper() as apply:
            return Blocks(apply(function, self.items), self.jobs)

    def deferred_map(self, function: Callable[[T], U]) -> Blocks[U]:
        """As `map`, but the new blocks are made afresh for each pass and never held."""
        return self.map(function) if self.lazy else _DeferredBlocks(self, function)

    @staticmethod
    def zipped(many: Sequence[Blocks[T]]) -> Blocks[list[T]]:
        """Versions of the same blocks in memory, together. Deferred ones stay so."""
        return Blocks(zip(*(own._makers() for own in many), strict=True), many[0].jobs).deferred_map(_made)

    def _makers(self) -> list[Callable[[], T]]:
        return [functools.partial(self.items.__getitem__, place) for place in range(len(self.items))]

    def sum(self, function: Callable[[T], Any]) -> Any:
        """The sum of `function` over the blocks. Tuples add element by element."""
        if len(self.items) == 1:
            pulse()
            return function(self.items[0])
        with self._mapper() as apply:
            return functools.reduce(add, apply(function, self.items))

    def together(self, tasks: Sequence[Callable[[], U]], whole_clusters: bool = False) -> list[U]:
        """The results of tasks that do not depend on each other. Where a pass reads the rows again, they share it.

        `whole_clusters` says that one of them needs those, so that the others take the same shuffled rows.
        """
        return [task() for task in tasks]

    def remembered(self, key: Hashable, compute: Callable[[], U]) -> U:
        """`compute()`. Where that would read the rows again, it is kept with these blocks."""
        return compute()

    def collect(self) -> list[T]:
        return self.items

    def with_whole_clusters(self) -> Blocks[T]:
        """The same rows, with no cluster of the fit split over blocks."""
        return self

    @property
    def unthreaded(self) -> Blocks[T]:
        """The same blocks, for one sum or map that is so light that threads would slow it."""
        return _UnthreadedBlocks(self.items, self.jobs) if self.is_threaded else self

    @property
    def is_threaded(self) -> bool:
        return not self.lazy and self.jobs != 1 and len(self.items) >= MIN_THREADED_BLOCKS

    def _mapper(self) -> AbstractContextManager[Mapper]:
        return threaded_map(self.jobs) if self.is_threaded else nullcontext(pulsing_map)


class _UnthreadedBlocks(Blocks[T]):
    @property
    def is_threaded(self) -> bool:
        return False


class _DeferredBlocks(Blocks[U]):
    def __init__(self, source: Blocks[Any], make: Callable[[Any], U]) -> None:
        self.source = source
        self.make = make
        self.jobs = source.jobs

    def map(self, function: Callable[[U], T]) -> Blocks[T]:
        return self.source.map(lambda block: function(self.make(block)))

    def sum(self, function: Callable[[U], Any]) -> Any:
        return self.source.sum(lambda block: function(self.make(block)))

    def collect(self) -> list[U]:
        return self.source.map(self.make).collect()

    def _makers(self) -> list[Callable[[], U]]:
        return [functools.partial(self.make, block) for block in self.source.collect()]

    @property
    def unthreaded(self) -> Blocks[U]:
        return self  # making them is seldom light

    @property
    def is_threaded(self) -> bool:
        return self.source.is_threaded


def _made(makers: Iterable[Callable[[], T]]) -> list[T]:
    return [make() for make in makers]


def add(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right))
    return left + right


@dataclasses.dataclass(frozen=True)
class Span:
    """The range of some numbers. Adding two spans joins them, so a block sum finds a range."""

    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, values: Array) -> Span:
        return cls(float(values.min()), float(values.max())) if values.size else cls()

    def __add__(self, other: Span) -> Span:
        return Span(min(self.low, other.low), max(self.high, other.high))


@dataclasses.dataclass(frozen=True)
class Largest:
    """The same for the greatest value in each place of an array."""

    values: Array

    def __add__(self, other: Largest) -> Largest:
        return Largest(np.maximum(self.values, other.values))


def block_order(side: Array, cluster: Array | None, cells_per_row: int, least: int = 0) -> tuple[Array, Array]:
    """An order of the rows and the cuts between blocks: clusters stay whole, and blocks sort by side."""
    rows = len(side)
    cached = BLOCK_CELLS // max(8, cells_per_row)
    size = max(MIN_BLOCK_ROWS, least, cached, min(4 * cached, math.ceil(rows / MANY_BLOCKS)))
    if cluster is None:
        order = np.empty(rows, dtype=np.intp)
        cuts = np.append(np.arange(0, rows, size), rows)
        for start, stop in pairwise(cuts):
            np.add(start, np.argsort(side[start:stop], kind="stable"), out=order[start:stop])
        return order, cuts
    order = np.argsort(cluster.astype(np.min_scalar_type(cluster.max(initial=0))), kind="stable")
    ends = np.cumsum(np.bincount(cluster, minlength=1))
    cuts = np.unique(np.concatenate([[0], ends[np.searchsorted(ends, np.arange(size, rows, size))], [rows]]))
    for start, stop in pairwise(cuts):
        part = order[start:stop]
        part[:] = part[np.argsort(side[part], kind="stable")]
    return order, cuts


def partition_order(side: Array, cluster: Array | None, cells_per_row: int, least: int = 0) -> tuple[Array, Array]:
    """The same for a Dask partition. A worker pays dearly for each small array, so it mostly makes one block."""
    size = max(least, PARTITION_GROWTH * BLOCK_CELLS // max(8, cells_per_row))
    if len(side) > size:
        return block_order(side, cluster, cells_per_row, size)
    return np.argsort(side, kind="stable"), np.array([0, len(side)])


def combine(trees: Sequence[T], function: Callable[[list[Any]], Any]) -> T:
    """Rebuild dataclasses of per-row arrays, with `function` of each array's versions in its place.

    An array that stands in several places is visited once, and stays shared.
    """
    seen: dict[int, Any] = {}

    def visit(nodes: list[Any]) -> Any:
        first = nodes[0]
        if first is None or isinstance(first, (int, float)):
            return first
        if isinstance(first, tuple):
            return tuple(visit(list(versions)) for versions in zip(*nodes))
        if id(first) not in seen:
            if isinstance(first, np.ndarray) or sparse.issparse(first):
                seen[id(first)] = function(nodes)
            else:
                names = first.__dataclass_fields__
                seen[id(first)] = type(first)(*(visit([getattr(node, name) for node in nodes]) for name in names))
        return seen[id(first)]

    return visit(list(trees))


def take(tree: T, rows: Array | slice) -> T:
    return combine([tree], lambda arrays: arrays[0][rows])


def concatenate(trees: Sequence[T]) -> T:
    return trees[0] if len(trees) == 1 else combine(trees, vstack)
