"""Threads that work with their caller's settings, and leave the process as they found it."""

from __future__ import annotations

import contextvars
import functools
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .interrupts import STOPS, interrupt_kept
from .progress import pulse

T = TypeVar("T")
U = TypeVar("U")
Mapper = Callable[..., Iterator[Any]]

_FREED: contextvars.ContextVar[int] = contextvars.ContextVar("threads freed from BLAS", default=0)
_BLAS_LOCK = threading.Lock()
WAKE_SECONDS = 0.1


class _SharedContext:
    """A context that the first thread to arrive enters, and the last to go leaves.

    Threads that each save and restore a setting of the process would restore one another's passing values.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context = context
        self._entered = ExitStack()
        self._holders = 0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._entered.enter_context(self._context())
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._entered.close()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _threaded_libraries() -> list[Any]:
    return [library for library in _blas().lib_controllers if (library.num_threads or 1) > 1]


@contextmanager
def _stray_blas_limits_lifted() -> Iterator[None]:
    """scikit-learn holds BLAS to one thread too, and its limits outlast it when they overlap."""
    counts = [(library, library.num_threads) for library in _threaded_libraries()]
    try:
        yield
    finally:
        for library, count in counts:
            if library.num_threads == 1:
                library.set_num_threads(count)


_KEPT_BLAS = _SharedContext(_stray_blas_limits_lifted)
# Where Python keeps the filters in a context variable, threads cannot disturb one another's.
_KEPT_FILTERS = _SharedContext(
    nullcontext if getattr(sys.flags, "context_aware_warnings", False) else warnings.catch_warnings
)


@contextmanager
def process_kept() -> Iterator[None]:
    """Around other libraries' code: keep an interrupt, and undo what it leaves in the process's settings."""
    with _settings_kept(), interrupt_kept():
        yield


@contextmanager
def _settings_kept() -> Iterator[None]:
    """Code that runs on several threads leaves stray warning filters and limits on BLAS."""
    with _KEPT_FILTERS, _KEPT_BLAS:
        yield


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Hold BLAS to one thread where that can be done, and yield the number of threads this frees.

    A thread lifts only a limit that it set itself, which is right whether limits hold for a thread or the process.
    """
    if _FREED.get():
        yield _FREED.get()
        return
    with _KEPT_BLAS, ExitStack() as limits:
        with _BLAS_LOCK:
            libraries = _threaded_libraries()
            freed = max((library.num_threads for library in libraries), default=1)
            if libraries:
                chosen = _blas().select(filepath=[library.filepath for library in libraries])
                limits.enter_context(chosen.limit(limits=1))
        token = _FREED.set(freed)
        try:
            yield freed
        finally:
            _FREED.reset(token)
            with _BLAS_LOCK:
                limits.close()


def _with_callers_settings(function: Callable[[T], U], stop: threading.Event) -> Callable[[T], U]:
    """`function`, to be run on another thread with this one's context, error state and configuration."""
    errors: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}  # not a context variable before numpy 2
    sklearn: Any = sys.modules.get("sklearn")
    configured: Callable[[], AbstractContextManager[Any]] = nullcontext
    if hasattr(sklearn, "config_context"):
        configured = functools.partial(sklearn.config_context, **sklearn.get_config())

    def run(item: T) -> U:
        _FREED.set(0)  # some BLAS libraries have a limit for each thread
        STOPS.set((*STOPS.get(), stop))
        pulse()
        with np.errstate(**errors), configured(), single_threaded_blas():
            return function(item)

    context = contextvars.copy_context()
    return lambda item: context.copy().run(run, item)


def pulsing_map(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """A `map` on this thread, with a `pulse` before each item."""
    for item in items:
        pulse()
        yield function(item)


@contextmanager
def threaded_map(jobs: int | None) -> Iterator[Mapper]:
    """A `map` that keeps its order. By default it runs on as many threads as BLAS was allowed."""
    with single_threaded_blas() as freed:
        workers = freed if jobs is None else jobs if jobs > 0 else max(1, (os.cpu_count() or 1) + 1 + jobs)
        if workers == 1:
            yield pulsing_map
            return
        pool = ThreadPoolExecutor(workers, "genriesz_df")
        stop = threading.Event()
        try:
            yield lambda function, items: _answers(pool, _with_callers_settings(function, stop), items)
        finally:
            stop.set()  # which the package's own loops obey. Another library's learner is waited for.
            pool.shutdown(cancel_futures=True)


def _answers(pool: ThreadPoolExecutor, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """As `pool.map`, whose wait has no end, and so may miss an interrupt."""
    futures = deque(pool.submit(function, item) for item in items)
    while futures:
        while not wait([futures[0]], WAKE_SECONDS).done:
            pulse()
        yield futures.popleft().result()


def in_threads(function: Callable[[T], U], items: Sequence[T], jobs: int | None) -> list[U]:
    if jobs == 1:
        return list(pulsing_map(function, items))
    with _settings_kept(), threaded_map(jobs) as apply:
        return list(apply(function, items))
