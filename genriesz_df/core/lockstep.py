"""A loop whose turns share their passes over a Dask frame, so that many fits read the data as often as one does."""

from __future__ import annotations

import contextvars
import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from .passes import READER, Reader, Request, read_frames

T = TypeVar("T")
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
