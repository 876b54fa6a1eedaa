"""One read of a Dask frame's partitions, which answers any number of requests."""

from __future__ import annotations

import contextvars
import functools
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import DataError, require

T = TypeVar("T")

FAN_IN = 8  # answers are joined on the workers, this many at a time


@dataclass(frozen=True)
class Request:
    """`function` of each of the frame's partitions, joined in their order."""

    frame: Any
    function: Callable[[Any], Any]
    join: Callable[[Any, Any], Any]


@dataclass(frozen=True)
class _Failure:
    """An error that concerns one request, and must not stop the others."""

    error: Exception


def over_partitions(frame: Any, function: Callable[[Any], T], join: Callable[[T, T], T]) -> T:
    """One pass. Within `in_lockstep`, it is shared with the loop's other turns."""
    [answer] = READER.get()([Request(frame, function, join)])
    if isinstance(answer, _Failure):
        raise answer.error
    joined: T = answer
    return joined


def once_per_partition(key: Hashable, make: Callable[[], T]) -> T:
    """What several requests of one pass all need of a partition, made for the first and let go after the last."""
    made = _MADE.get()
    if made is None:
        return make()
    if key not in made:
        made[key] = make()
    shared: T = made[key]
    return shared


@contextmanager
def on_one_partition() -> Iterator[None]:
    """For as long as `once_per_partition` remembers."""
    token = _MADE.set({})
    try:
        yield
    finally:
        _MADE.reset(token)


def read_frames(requests: list[Request]) -> list[Any]:
    """An answer for each request, from one read of each distinct frame."""
    dask = require("dask", "dask", "A Dask frame")
    by_frame: dict[str, list[int]] = {}
    for place, request in enumerate(requests):
        by_frame.setdefault(request.frame._name, []).append(place)
    graphs = [_graph(dask, [requests[place] for place in places]) for places in by_frame.values()]
    try:
        computed = dask.compute(*graphs)
    except Exception:
        for places in by_frame.values():
            check_not_lost(requests[places[0]].frame)
        raise
    answers: dict[int, Any] = {}
    for places, own in zip(by_frame.values(), computed):
        answers.update(zip(places, own))
    return [answers[place] for place in range(len(requests))]


def has_lost_rows(frame: Any) -> bool:
    """Whether it was persisted on a Client that has since been closed or restarted."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and any(future.cancelled() for future in distributed.futures_of(frame))


def check_not_lost(frame: Any) -> None:
    if has_lost_rows(frame):
        raise DataError(
            "The Dask frame was persisted on a Client that has since been closed or restarted, and this needs its "
            "rows. Fit again, and keep the Client open until you have your tables or have called "
            "result.save(path, rows=False)."
        )


def _graph(dask: Any, requests: list[Request]) -> Any:
    functions = dask.delayed(_Opaque([request.function for request in requests]), traverse=False)
    joins = dask.delayed(_Opaque([request.join for request in requests]), traverse=False)
    level = [dask.delayed(_answers)(functions, part) for part in requests[0].frame.to_delayed()]
    while len(level) > 1:
        level = [dask.delayed(_joined)(joins, *level[start : start + FAN_IN]) for start in range(0, len(level), FAN_IN)]
    return level[0]


class _Opaque:
    """Keeps Dask from looking inside functions for collections to compute."""

    def __init__(self, functions: list[Callable[..., Any]]) -> None:
        self.functions = functions


def _answers(shipped: _Opaque, partition: Any) -> list[Any]:
    with on_one_partition():
        if len(shipped.functions) == 1:
            return [shipped.functions[0](partition)]  # its error ends the pass at once
        return [_tried(function, partition) for function in shipped.functions]


def _tried(function: Callable[[Any], Any], partition: Any) -> Any:
    try:
        return function(partition)
    except Exception as error:
        return _Failure(error)


def _joined(shipped: _Opaque, *parts: list[Any]) -> list[Any]:
    return [
        next((one for one in answers if isinstance(one, _Failure)), None) or functools.reduce(join, answers)
        for join, answers in zip(shipped.functions, zip(*parts))
    ]


Reader = Callable[[list[Request]], list[Any]]
READER: contextvars.ContextVar[Reader] = contextvars.ContextVar("who makes the passes", default=read_frames)
_MADE: contextvars.ContextVar[dict[Hashable, Any] | None] = contextvars.ContextVar("of this partition", default=None)
