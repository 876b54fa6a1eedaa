"""A progress bar that stays out of sight until work turns out to be long."""

from __future__ import annotations

import sys
import threading
import time

PATIENCE_SECONDS = 2.0
BAR_WIDTH = 24


class Progress:
    """Counts fits. `show=None` draws only on long work, and only in a terminal or a notebook."""

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._started = time.monotonic()
        self._expected = self._done = 0
        self._drawn = False
        self._lock = threading.Lock()

    def expect(self, fits: int) -> None:
        """Say that at least this many fits remain."""
        self._expected = max(self._expected, self._done + fits)

    def advance(self) -> None:
        with self._lock:
            self._done += 1
            elapsed = time.monotonic() - self._started
            if self._show or (self._show is None and elapsed > PATIENCE_SECONDS and _is_watched()):
                total = max(self._expected, self._done)
                bar = "#" * (BAR_WIDTH * self._done // total)
                sys.stderr.write(f"\rFitting [{bar:<{BAR_WIDTH}}] {self._done}/{total}, {elapsed:.0f} s")
                sys.stderr.flush()
                self._drawn = True

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Progress, (False,)  # a copy on a Dask worker draws nothing

    def close(self) -> None:
        if self._drawn:
            sys.stderr.write("\n")


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
