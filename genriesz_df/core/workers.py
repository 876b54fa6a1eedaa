"""A pool of threads that an interrupt does not wait for.

The standard library's pool finishes what is running before its caller, or Python itself, may leave.
"""

from __future__ import annotations

import contextvars
import functools
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from .interrupts import Stop
from .progress import pulse

T = TypeVar("T")
U = TypeVar("U")

WAKE_SECONDS = 0.1  # on Windows a wait without end cannot be interrupted
GRACE_SECONDS = 0.5  # for interrupted workers to put back the settings that they hold


class Workers:
    """Each task runs in a copy of its caller's context. Leaving the pool stops the tasks that remain."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads: list[threading.Thread] = []
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._stop = Stop()

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stop.request()
        for _ in range(self._count):
            self._tasks.put(None)
        is_interrupt = error is not None and not isinstance(error, Exception)
        if is_interrupt:
            self._stop.interrupt_foreign_code()
        deadline = time.monotonic() + (GRACE_SECONDS if is_interrupt else float("inf"))
        for thread in self._threads:
            while thread.is_alive() and time.monotonic() < deadline:
                thread.join(WAKE_SECONDS)

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """The answers in order. The first failure in that order is raised."""
        return _answers(deque(self._submit(functools.partial(function, item)) for item in items))

    def _submit(self, task: Callable[[], U]) -> Future[U]:
        future: Future[U] = Future()
        self._tasks.put(functools.partial(contextvars.copy_context().run, self._run, task, future))
        if len(self._threads) < self._count:
            thread = threading.Thread(target=self._serve, name="genriesz_df worker", daemon=True)
            thread.start()
            self._threads.append(thread)
        return future

    def _serve(self) -> None:
        for run in iter(self._tasks.get, None):
            run()

    def _run(self, task: Callable[[], Any], future: Future[Any]) -> None:
        try:
            self._stop.obey()
            pulse()
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)


def _answers(futures: deque[Future[U]]) -> Iterator[U]:
    """Each is let go once it is handed over, so that a sum does not hold all its terms."""
    while futures:
        while not futures[0].done():
            wait([futures[0]], WAKE_SECONDS)
            pulse()
        yield futures.popleft().result()
