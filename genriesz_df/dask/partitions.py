"""Blocks that live in the partitions of a Dask frame, and are made afresh for every pass."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core.blocks import Blocks, add
from ..core.errors import DataError, GRRError, listed
from ..core.matrices import Array
from ..core.passes import in_lockstep, on_one_partition, once_per_partition, over_partitions
from .shuffles import label_codes, number_codes, with_whole_groups

# A few sums that tell whether a frame gives the same rows as before, in whatever order and partitions.


MIXER = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)
# Of a sum. A column that is computed after a shuffle, such as a group's mean, may differ in its last digits.
ROUNDING = {8: 1e-11, 4: 1e-7, 2: 1e-3}


@dataclass(frozen=True)
class Fingerprint:
    """`keys` adds up a hash of each row's labels, whole numbers and gaps, and `by_column` one of each column's.

    A float has no hash, but a row of `sums`: its square, and its products with 1, the row's hash and the float before.
    """

    rows: int
    keys: Array
    by_column: Array
    sums: Array

    @classmethod
    def of(cls, part: pd.DataFrame, floats: dict[int, float]) -> Fingerprint:
        """`floats` has the places of those columns."""
        key = np.zeros(len(part), dtype=np.uint64)
        spare = np.empty_like(key)  # on Dask's workers, a new array costs more than the arithmetic in it
        by_column = np.zeros(part.shape[1], dtype=np.uint64)
        finite = []
        for place, (_, column) in enumerate(part.items()):
            if place in floats:
                values, codes = _without_gaps(column)
                finite.append(values)
            else:
                codes = _codes(column)
            if codes is not None:
                codes *= np.uint64(2 * place + 1)  # zero stays zero, as if there were no codes
                _mix(codes, spare)
                by_column[place] = codes.sum()
                key += codes
        _mix(key, spare)
        share = np.right_shift(key, HALF, out=spare) / 2**32
        with np.errstate(all="ignore"):
            sums = [[one @ one, one.sum(), one @ share, one @ last] for last, one in zip([share, *finite], finite)]
        return cls(len(part), key.sum(keepdims=True), by_column, np.reshape(sums, (-1, 4)))

    def __add__(self, other: Fingerprint) -> Fingerprint:
        with np.errstate(all="ignore"):
            sums = self.sums + other.sums
        return Fingerprint(self.rows + other.rows, self.keys + other.keys, self.by_column + other.by_column, sums)


class Watch:
    """Holds each pass over one frame to the first."""

    def __init__(self, empty: pd.DataFrame) -> None:
        self.names = list(empty.columns)
        self.floats = {
            place: ROUNDING.get(getattr(dtype, "itemsize", 8), ROUNDING[8])
            for place, dtype in enumerate(empty.dtypes)
            if dtype.kind == "f"
        }
        self.first: Fingerprint | None = None

    def check(self, found: Fingerprint) -> None:
        self.first = self.first or found
        if change := self._change(self.first, found):
            raise DataError(
                f"The Dask frame's rows changed between two passes over it: {change}. It must give the same rows "
                "each time that it is computed. Seed its random steps, or call data.persist(), or write it to Parquet "
                "first; and leave its files alone while the result is in use."
            )

    def _change(self, first: Fingerprint, found: Fingerprint) -> str:
        if found.rows != first.rows:
            return f"it had {first.rows:,} rows, and then {found.rows:,}"
        places = np.array(list(self.floats), dtype=np.intp)
        rounding = np.array(list(self.floats.values()))
        with np.errstate(all="ignore"):
            size = np.sqrt(np.concatenate([[first.rows], first.sums[:, 0]]))
            others = np.column_stack([size[1:], *[np.full(len(places), size[0])] * 2, size[:-1]])
            allowed = (rounding * size[1:])[:, None] * others
            allowed[1:, 3] *= np.maximum(1, rounding[:-1] / rounding[1:])
            differs = np.abs(found.sums - first.sums) > allowed
        is_changed = found.by_column != first.by_column
        is_changed[places] |= differs[:, :2].any(axis=1)
        if is_changed.any():
            names = [name for name, changed in zip(self.names, is_changed) if changed]
            return f"their number is the same, and the values of {listed(names)} are not"
        return "the same values came in other combinations" * bool(differs.any() or found.keys != first.keys)


def _mix(codes: Array, spare: Array) -> None:
    for _ in range(2):
        codes ^= np.right_shift(codes, HALF, out=spare)
        codes *= MIXER


def _numbers(column: pd.Series) -> Array | None:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy().astype(float, copy=False)
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiub" else None


def _without_gaps(column: pd.Series) -> tuple[Array, Array | None]:
    """Floats with zero for a gap, and codes that mark the gaps if there are any."""
    values = _numbers(column)
    if values is None:  # a partition need not have the dtype that its frame declares
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return values, None
    is_gap = ~np.isfinite(values)
    return np.where(is_gap, 0.0, values), is_gap.astype(np.uint64)


def _codes(column: pd.Series) -> Array:
    """A number for each value, which is the same in any dtype that a shuffle may give the column."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return column.to_numpy().astype(float).view(np.uint64)
    values = _numbers(column)
    if values is not None:
        return number_codes(values)
    if column.dtype.kind in "mM" and isinstance(column.dtype, np.dtype):
        return _codes(pd.Series(column.to_numpy().astype(f"{column.dtype.kind}8[us]").view(np.int64)))
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # containers, which are refused when they are read
        return np.zeros(len(column), dtype=np.uint64)
    if len(distinct) and isinstance(distinct[0], tuple):  # a shuffle on disk makes such containers of them
        return np.zeros(len(column), dtype=np.uint64)
    return np.append(label_codes(distinct), np.array([np.nan]).view(np.uint64))[codes]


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


# The blocks of several fits on one Dask frame, side by side in each partition.


Makers = list[Callable[[Any], list[Any]]]


def are_read_alike(many: Sequence[Any]) -> bool:
    """Whether they come from one reading of the frame, and so agree on positions and on the clusters' codes."""
    return all(own.frame._name == many[0].frame._name and own.watch is many[0].watch for own in many)


def sum_jointly(many: Sequence[Any], function: Callable[[list[list[Any]], int], Any]) -> Any:
    """One pass, with whole clusters. `function` takes each one's blocks in a partition, and its number of rows."""
    first = many[0]
    frame = first.frame if first.cluster is None else with_whole_groups(first.frame, first.cluster)
    return sum_partitions(frame, partial(_of_partition, [own.make for own in many], function), first.watch)


def frame_jointly(many: Sequence[Any], function: Callable[[list[list[Any]], int], Array], names: list[str]) -> Any:
    """A lazy frame on the data's index. `function` is as in `sum_jointly`, and gives all the partition's rows."""
    makers = [own.make for own in many]

    def whole(part: Any) -> list[tuple[slice, Array]]:
        with on_one_partition():
            return [(slice(None), _of_partition(makers, function, part))]

    kind = type(many[0])  # which may refuse, if its rows have left the data's partitions
    return kind(many[0].frame, whole, None).as_frame(names)


def _of_partition(makers: Makers, function: Callable[[list[list[Any]], int], Any], part: Any) -> Any:
    return function([make(part) for make in makers], len(part))
