"""Blocks that live in the partitions of a Dask frame, and are made afresh for every pass."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .blocks import Blocks, add
from .errors import GRRError
from .fingerprints import Fingerprint, Watch
from .lockstep import in_lockstep
from .passes import once_per_partition, over_partitions
from .shuffles import with_whole_groups

T = TypeVar("T")
U = TypeVar("U")
Steps = tuple[Callable[[Any], Any], ...]

_SHARES_SHUFFLE = contextvars.ContextVar("all sums of blocks take the shuffled rows", default=False)


def on_partitions(frame: Any, function: Callable[[Any], T], watch: Watch | None = None) -> tuple[T, ...]:
    """A result for each partition. With a `watch`, the rows must be those that it saw first."""
    return tuple(sum_partitions(frame, lambda part: [function(part)], watch))


def sum_partitions(frame: Any, function: Callable[[Any], Any], watch: Watch | None = None) -> Any:
    """The sum over the partitions, in their order. Tuples add element by element, and None adds nothing."""
    if watch is None:
        return over_partitions(frame, function, _added)
    answer = over_partitions(frame, functools.partial(_Answer.of, function, watch.floats), _added)
    watch.check(answer.fingerprint)  # first, since any other error may only follow from a change
    if answer.error is not None:
        raise answer.error
    return answer.value


def _added(left: Any, right: Any) -> Any:
    with np.errstate(over="ignore", invalid="ignore"):  # as at a trial step that is too long
        return add(left, right)


@dataclass(frozen=True)
class _Answer:
    fingerprint: Fingerprint
    value: Any = None
    error: Exception | None = None

    @classmethod
    def of(cls, function: Callable[[Any], Any], floats: dict[int, float], part: Any) -> _Answer:
        fingerprint = once_per_partition("fingerprint", lambda: Fingerprint.of(part, floats))
        try:
            return cls(fingerprint, function(part))
        except Exception as error:
            return cls(fingerprint, error=error)

    def __add__(self, other: _Answer) -> _Answer:
        error = self.error or other.error
        return _Answer(self.fingerprint + other.fingerprint, None if error else add(self.value, other.value), error)


class PartitionedBlocks(Blocks[T]):
    """Nothing is kept on the workers between passes, so memory is bounded and a lost worker loses nothing.

    With `cluster_codes`, a cluster has the same code in every partition, and one below that number.
    """

    lazy = True

    def __init__(
        self,
        frame: Any,
        make: Callable[[Any], list[T]],
        cluster: str | None,
        watch: Watch | None = None,
        cluster_codes: int = 0,
    ) -> None:
        self.frame = frame
        self.cluster = cluster
        self.watch = watch
        self.cluster_codes = cluster_codes
        self.jobs = 1
        self._steps: Steps = (make,)
        self._is_shuffled = False
        self._memo: dict[Hashable, Any] = {}

    @property
    def make(self) -> Callable[[Any], list[T]]:
        """From a partition to its blocks."""
        return functools.partial(_blocks_after, self._steps)

    def map(self, function: Callable[[T], U]) -> Blocks[U]:
        return self._with(_steps=(*self._steps, function))

    def sum(self, function: Callable[[T], Any]) -> Any:
        make = self.make
        is_shuffled = self._is_shuffled or _SHARES_SHUFFLE.get()
        frame = with_whole_groups(self.frame, self.cluster) if is_shuffled and self.cluster is not None else self.frame
        return sum_partitions(frame, lambda part: functools.reduce(_added, map(function, make(part)), None), self.watch)

    def together(self, tasks: Sequence[Callable[[], U]], whole_clusters: bool = False) -> list[U]:
        token = _SHARES_SHUFFLE.set(whole_clusters or _SHARES_SHUFFLE.get())
        try:
            return in_lockstep(lambda task: task(), tasks)
        finally:
            _SHARES_SHUFFLE.reset(token)

    def remembered(self, key: Hashable, compute: Callable[[], U]) -> U:
        if key not in self._memo:
            self._memo[key] = compute()
        value: U = self._memo[key]
        return value

    def collect(self) -> list[T]:
        raise GRRError("This needs all the rows in memory, so a Dask frame does not support it. Fit on data.compute().")

    def with_whole_clusters(self) -> Blocks[T]:
        return self if self.cluster is None else self._with(_is_shuffled=True)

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

    def _with(self, **changes: Any) -> PartitionedBlocks[Any]:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self) | changes, _memo={})
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        # Functions sent to the workers may hold these blocks in a closure, and never use them there.
        return Blocks, ((),)


def _blocks_after(steps: Steps, part: Any) -> list[Any]:
    """The first step makes a partition's blocks, and the others map them.

    The sums of a pass share the steps that they begin with. Only the last sum's are held, however many fits there are.
    """
    held: list[tuple[Callable[[Any], Any], list[Any]]] = once_per_partition("steps", list)
    for place, step in enumerate(steps):
        if place == len(held) or held[place][0] is not step:
            del held[place:]
            held.append((step, [step(block) for block in held[-1][1]] if place else step(part)))
    return held[len(steps) - 1][1]
