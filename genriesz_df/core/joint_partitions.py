"""The blocks of several fits on one Dask frame, side by side in each partition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .matrices import Array
from .partitions import sum_partitions
from .passes import on_one_partition
from .shuffles import with_whole_groups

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
