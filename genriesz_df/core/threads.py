"""Threads that work with their caller's settings, stop at an interrupt, and show their progress."""

from __future__ import annotations

import contextvars
import functools
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import FrameType
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

# How an interrupt, which Python gives only to the main thread, ends the work of a call.


# Those of every pool of threads that the current task runs within.
STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("requests to stop", default=())


class Stopped(BaseException):
    """Ends a task whose answer is no longer wanted. Like an interrupt, it passes `except Exception`."""


def raise_if_stopped() -> None:
    for stop in STOPS.get():
        if stop.is_set():
            raise Stopped


@contextmanager
def interrupt_kept() -> Iterator[None]:
    """scikit-learn's networks catch an interrupt and return half trained, which must not end in an estimate."""
    raise_if_stopped()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    received = []

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, note)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt


# A progress bar that stays out of sight until work turns out to be long.


PATIENCE_SECONDS = 2.0
REDRAW_SECONDS = 0.2
FITTING = "Fitting"


class Progress:
    """Counts fits. `show=None` draws only on long work, and only in a terminal or a notebook."""

    def __init__(self, show: bool | None, label: str = FITTING) -> None:
        self._show = show
        self.label = label
        self._bar: Any = None
        self._lock = threading.Lock()

    def expect(self, fits: int) -> None:
        """Say that at least this many fits remain."""
        with self._lock:
            if self._bar is not None:
                self._bar.total = max(self._bar.total, self._bar.n + fits)

    def advance(self, fits: int = 1) -> None:
        self.expect(fits)
        with self._lock:
            if self._bar is not None:
                self._bar.update(fits)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Be the bar that `pulse` redraws, and close at the end."""
        if sys.stderr is not None and (_is_watched() if self._show is None else self._show):
            from tqdm import tqdm

            delay = 0 if self._show else PATIENCE_SECONDS
            self._bar = tqdm(desc=self.label, total=1, unit="", delay=delay, miniters=0, mininterval=REDRAW_SECONDS)
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)
            with self._lock:
                bar, self._bar = self._bar, None
            if bar is not None:
                bar.close()

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Progress, (False,)  # a copy on a Dask worker draws nothing


_CURRENT: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("the call's progress", default=None)


def pulse() -> None:
    """For each turn of a long loop: redraw the call's bar, and end a worker whose caller has been interrupted."""
    raise_if_stopped()
    progress = _CURRENT.get()
    if progress is not None and progress._bar is not None:
        progress.advance(0)


def bar_after_fit(label: str, asked: object) -> AbstractContextManager[None]:
    """For a result's own long work. `asked` is the fit's progress=, of which only a refusal carries over."""
    return Progress(False if asked is False else None, label).running()


def batches(draws: int, step: int) -> Iterator[range]:
    """The draws, so many at a time. They count on the bar, unless that is counting fits."""
    progress = _CURRENT.get()
    if progress is None or progress.label == FITTING:
        progress = Progress(False)
    progress.expect(draws)
    for start in range(0, draws, step):
        pulse()
        batch = range(start, min(start + step, draws))
        yield batch
        progress.advance(len(batch))


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or sys.stderr.isatty()


# Threads that work with their caller's settings, and leave the process as they found it.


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
