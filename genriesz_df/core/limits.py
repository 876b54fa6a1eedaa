"""Sizes past which a call is refused before anything large is allocated."""

from __future__ import annotations

import os
import re
from pathlib import Path

from .errors import DataError

MAX_FORMULA_LENGTH = 100_000
MAX_NESTING = 50
MAX_TERM_PRODUCTS = 50_000
MAX_COLUMNS = 20_000
MAX_LEVELS = 20_000
MAX_ARMS = 50
COUNTED_DOSES = 99  # values of a treatment. Of a Dask frame, no more are brought together.
MAX_MAGNITUDE = 1e50  # squares of products of such values still fit in a float

SQUARE_MATRICES_HELD = 10
SMALL_BYTES = 1 << 27


def free_memory() -> float:
    """Bytes that this process may still take, or infinity where the system does not say."""
    available = _number("/proc/meminfo", r"MemAvailable:\s*(\d+)")
    if available is None:
        try:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        except (AttributeError, ValueError, OSError):
            return float("inf")
    allowed = _number("/sys/fs/cgroup/memory.max", r"(\d+)")
    used = _number("/sys/fs/cgroup/memory.stat", r"anon (\d+)") or 0
    return 1024 * available if allowed is None else min(1024 * available, allowed - used)


def _number(path: str, pattern: str) -> int | None:
    try:
        found = re.search(pattern, Path(path).read_text())
    except OSError:
        return None
    return int(found[1]) if found else None


def check_memory(cells: float, columns: int, widest: str, is_solved: bool = True) -> None:
    needed = 8 * (1.5 * cells + is_solved * SQUARE_MATRICES_HELD * columns**2)
    if needed > SMALL_BYTES and needed > (free := free_memory()):
        raise DataError(
            f"The design's {columns:,} columns need about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB of memory "
            f"is free. The widest term is {widest}. Use fewer terms or coarser categories, or pass a Dask frame."
        )


def check_width(term: str, columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(f"{term} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Use a lower degree.")
    check_memory(rows * columns, columns, term)
