"""A progress bar that stays out of sight until work turns out to be long."""

from __future__ import annotations

import contextvars
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from .interrupts import raise_if_stopped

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
