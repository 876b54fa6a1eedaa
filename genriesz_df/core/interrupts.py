"""How an interrupt, which Python gives only to the main thread, ends the work of a call."""

from __future__ import annotations

import contextvars
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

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
