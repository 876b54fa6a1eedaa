"""A progress bar that stays out of sight until work turns out to be long."""

from __future__ import annotations

import contextvars
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from .interrupts import raise_if_stopped

PATIENCE_SECONDS = 2.0
REDRAW_SECONDS = 0.2
BAR_WIDTH = 24
FITTING = "Fitting"
SPINNER = "|/-\\"


class Progress:
    """Counts fits. `show=None` draws only on long work, and only in a terminal or a notebook."""

    def __init__(self, show: bool | None, label: str = FITTING) -> None:
        self._show = show
        self.label = label
        self._started = self._redrawn = time.monotonic()
        self._expected = self._done = self._frames = 0
        self._closed = threading.Event()
        self._lock = threading.Lock()

    def expect(self, fits: int) -> None:
        """Say that at least this many fits remain."""
        self._expected = max(self._expected, self._done + fits)

    def advance(self, fits: int = 1) -> None:
        with self._lock:
            self._done += fits
            self._draw(total=max(self._expected, self._done))

    def redraw(self) -> None:
        """Show that a fit is under way."""
        if time.monotonic() - self._redrawn >= REDRAW_SECONDS:
            with self._lock:
                self._draw(total=max(self._expected, self._done, 1))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Be the bar that `pulse` redraws, and close at the end."""
        token = _CURRENT.set(self)
        try:
            if self._is_wanted():
                threading.Thread(target=self._keep_moving, name="genriesz_df progress", daemon=True).start()
            yield
        finally:
            _CURRENT.reset(token)
            self.close()

    def close(self) -> None:
        with self._lock:
            if self._frames and not self._closed.is_set():
                sys.stderr.write("\n")
            self._closed.set()

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Progress, (False,)  # a copy on a Dask worker draws nothing

    def _keep_moving(self) -> None:
        """A user's learner, or one long factorisation, never calls `pulse`."""
        while not self._closed.wait(REDRAW_SECONDS):
            self.redraw()

    def _is_wanted(self) -> bool:
        return sys.stderr is not None and (_is_watched() if self._show is None else self._show)

    def _draw(self, total: int) -> None:
        self._redrawn = time.monotonic()
        elapsed = self._redrawn - self._started
        if self._closed.is_set() or not (self._show or elapsed > PATIENCE_SECONDS) or not self._is_wanted():
            return
        bar = "#" * (BAR_WIDTH * self._done // total) + SPINNER[self._frames % len(SPINNER)]
        sys.stderr.write(f"\r{self.label} [{bar[:BAR_WIDTH]:<{BAR_WIDTH}}] {self._done}/{total}, {elapsed:.0f} s")
        sys.stderr.flush()
        self._frames += 1


_CURRENT: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("the call's progress", default=None)


def pulse() -> None:
    """For each turn of a long loop: redraw the call's bar, and end a worker whose caller has been interrupted."""
    raise_if_stopped()
    progress = _CURRENT.get()
    if progress is not None:
        progress.redraw()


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
