"""How an interrupt, which Python gives only to the main thread, reaches the threads that work for it."""

from __future__ import annotations

import contextvars
import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Stopped(BaseException):
    """Ends a worker whose answer is no longer wanted. Like an interrupt, it passes `except Exception`."""


class Stop:
    """A request that some workers stop."""

    def __init__(self) -> None:
        self.is_requested = False
        self._in_foreign_code: set[threading.Thread] = set()
        self._lock = threading.Lock()

    def obey(self) -> None:
        """Put the current context under this request, besides those of its callers."""
        _STOPS.set((*_STOPS.get(), self))

    def request(self) -> None:
        self.is_requested = True

    def interrupt_foreign_code(self) -> None:
        with self._lock:
            for thread in self._in_foreign_code:
                _raise_on(thread)
            self._in_foreign_code.clear()

    def enter_foreign_code(self) -> None:
        with self._lock:
            self._in_foreign_code.add(threading.current_thread())

    def leave_foreign_code(self) -> None:
        with self._lock:
            self._in_foreign_code.discard(threading.current_thread())


_STOPS: contextvars.ContextVar[tuple[Stop, ...]] = contextvars.ContextVar("requests to stop", default=())


def raise_if_stopped() -> None:
    for stop in _STOPS.get():
        if stop.is_requested:
            raise Stopped


def _raise_on(thread: threading.Thread) -> None:
    """Raise `Stopped` at the thread's next line of Python, as an interrupt does on the main thread."""
    if thread.ident and thread.is_alive() and hasattr(ctypes, "pythonapi"):
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(Stopped))


@contextmanager
def interruptible() -> Iterator[None]:
    """Around another library's long work, which does not look for a request to stop."""
    stops = _STOPS.get()
    try:
        for stop in stops:
            stop.enter_foreign_code()
        raise_if_stopped()
        with _interrupt_kept():
            yield
    finally:
        for stop in stops:
            stop.leave_foreign_code()


@contextmanager
def _interrupt_kept() -> Iterator[None]:
    """scikit-learn's networks catch an interrupt and return half trained, which must not end in an estimate."""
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
