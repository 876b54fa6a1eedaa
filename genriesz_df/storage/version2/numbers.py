"""JSON has no NaN and no infinity. Where one of them can occur, null stands for it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...core.matrices import Array

Json = dict[str, Any]


def write_number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def read_number(stored: float | None, null: float) -> float:
    return null if stored is None else float(stored)


def write_numbers(values: Array) -> Any:
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def read_numbers(stored: list[Any]) -> Array:
    return np.array(stored, dtype=float)
