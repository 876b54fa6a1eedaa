"""One read of a Dask frame that answers many requests, and loops whose turns share such reads."""

from __future__ import annotations

import contextvars
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .errors import DataError, require

# One read of a Dask frame's partitions, which answers any number of requests.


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


def partition_number() -> int:
    """That of the partition which a pass is reading, and 0 in memory."""
    return once_per_partition("number", int)


@contextmanager
def on_one_partition(number: int = 0) -> Iterator[None]:
    """For as long as `once_per_partition` remembers."""
    token = _MADE.set({"number": number})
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
    level = [dask.delayed(_answers)(functions, *numbered) for numbered in enumerate(requests[0].frame.to_delayed())]
    while len(level) > 1:
        level = [dask.delayed(_joined)(joins, *level[start : start + FAN_IN]) for start in range(0, len(level), FAN_IN)]
    return level[0]


class _Opaque:
    """Keeps Dask from looking inside functions for collections to compute."""

    def __init__(self, functions: list[Callable[..., Any]]) -> None:
        self.functions = functions


def _answers(shipped: _Opaque, number: int, partition: Any) -> list[Any]:
    with on_one_partition(number):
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


# A loop whose turns share their passes over a Dask frame, so that many fits read the data as often as one does.


U = TypeVar("U")

MOST_AT_ONCE = 2000  # each turn that waits for a pass holds a thread


def in_lockstep(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """`[function(item) for item in items]`, with the same results and the same first error. Loops may be nested.

    In memory it is just that. When a turn asks for a pass, the others run until each asks for one too, and one read of
    the frame answers them all. They wait on threads, but only one runs at a time. So a turn must not ask for a pass
    while it holds a lock, as a `cached_property` does before Python 3.12.
    """
    loop = _Loop(function, items)
    token = READER.set(loop.read)
    try:
        return loop.results()
    finally:
        READER.reset(token)
        loop.cancel()


@contextmanager
def alone() -> Iterator[None]:
    """Passes that are made at once and not shared, since their answers are too large to hold side by side."""
    token = READER.set(read_frames)
    try:
        yield
    finally:
        READER.reset(token)


class _Cancelled(BaseException):
    """Unwinds a turn whose result is no longer wanted."""


class _Turn(Generic[U]):
    """One call on a thread of its own. It runs only during `resume`, until it has `requests` or has ended."""

    result: U

    def __init__(self, call: Callable[[], U], context: contextvars.Context, errors: dict[str, Any]) -> None:
        self.requests: list[Request] | None = None
        self.error: BaseException | None = None
        self._answers: list[Any] | None = None
        self._may_run = threading.Semaphore(0)
        self._has_paused = threading.Semaphore(0)
        threading.Thread(target=context.run, args=(self._run, call, errors), daemon=True).start()

    def resume(self, answers: list[Any] | None) -> None:
        """With None, it is cancelled."""
        self._answers = answers
        self.requests = None
        self._may_run.release()
        self._has_paused.acquire()

    def _run(self, call: Callable[[], U], errors: dict[str, Any]) -> None:
        READER.set(self._read)
        self._may_run.acquire()
        try:
            with np.errstate(**errors):
                self.result = call()
        except BaseException as error:
            self.error = error
        self._has_paused.release()

    def _read(self, requests: list[Request]) -> list[Any]:
        self.requests = requests
        self._has_paused.release()
        self._may_run.acquire()
        if self._answers is None:
            raise _Cancelled
        return self._answers


class _Loop(Generic[T, U]):
    """The caller's thread takes the items in order. Those after its own are `ahead` once it has asked for a pass."""

    def __init__(self, function: Callable[[T], U], items: Iterable[T]) -> None:
        self.function = function
        self.waiting = deque(items)
        self.ahead: deque[_Turn[U]] = deque()
        self.outer: Reader = READER.get()
        self.context = contextvars.copy_context()
        self.errors = dict(np.geterr())  # not a context variable before numpy 2

    def results(self) -> list[U]:
        results = []
        while self.ahead or self.waiting:
            if not self.ahead:
                results.append(self.function(self.waiting.popleft()))
            elif self.ahead[0].requests is not None:
                self.read([])
            elif self.ahead[0].error is not None:
                raise self.ahead[0].error
            else:
                results.append(self.ahead.popleft().result)
        return results

    def read(self, own: list[Request]) -> list[Any]:
        paused = self._paused()
        answers = self.outer([*own, *(request for turn in paused for request in turn.requests or ())])
        start = len(own)
        for turn in paused:
            stop = start + len(turn.requests or ())
            turn.resume(answers[start:stop])
            start = stop
        return answers[: len(own)]

    def _paused(self) -> list[_Turn[U]]:
        """The turns that wait for a pass, once all have started. None after a failure is needed."""
        paused: list[_Turn[U]] = []
        for turn in self.ahead:
            if turn.error is not None:
                return paused
            if turn.requests is not None:
                paused.append(turn)
        while self.waiting and len(paused) < MOST_AT_ONCE:
            turn = _Turn(functools.partial(self.function, self.waiting.popleft()), self.context.copy(), self.errors)
            self.ahead.append(turn)
            turn.resume([])
            if turn.error is not None:
                break
            if turn.requests is not None:
                paused.append(turn)
        return paused

    def cancel(self) -> None:
        for turn in self.ahead:
            while turn.requests is not None:
                turn.resume(None)
