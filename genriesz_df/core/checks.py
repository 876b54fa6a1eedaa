"""Checks of the single values that keywords take."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import GRRError


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise GRRError(f"{name}={value!r} must be a whole number of at least {least}.")


def check_number(name: str, value: Any, zero_allowed: bool = False) -> None:
    valid = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not valid or value < 0 or (value == 0 and not zero_allowed):
        raise GRRError(f"{name}={value!r} must be a {'non-negative' if zero_allowed else 'positive'} number.")


def check_flag(name: str, value: Any, or_else: str = "") -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise GRRError(f"{name}={value!r} must be True or False{or_else}.")
    return bool(value)


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, (float, np.floating)) and 0 < alpha < 1):
        raise GRRError(f"alpha={alpha!r} must lie between 0 and 1. For a 95% interval, use alpha=0.05.")
