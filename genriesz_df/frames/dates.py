"""Dates and durations as a calendar: the months, business days or fixed steps at which their waves come."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from .calendars import Calendar

_DAY = 86_400_000_000
_MICROSECONDS = {"week": 7 * _DAY, "day": _DAY, "hour": _DAY // 24, "minute": 60_000_000, "second": 1_000_000}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
# A weekly Period is written as its first and last days.
_DATE_TEXT = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?(?:[ T].*)?)(?:/\d{4}-\d\d-\d\d)?", re.IGNORECASE)
_LAST_ZONED_YEAR = 2261  # pandas cannot convert later times between zones


@dataclass
class Dates(Calendar):
    """Time in microseconds. Dates are read on the wall clock of `zone`, unless `in_utc`."""

    zone: datetime.tzinfo | None = None
    in_utc: bool = False
    are_durations: bool = False
    unit = "microsecond"

    def instant(self, label: Any) -> int | None:
        if self.are_durations:
            is_duration = isinstance(label, datetime.timedelta)
            return int(np.timedelta64(label, "us").astype(np.int64)) if is_duration else None
        stamp = _timestamp(label)
        if stamp is None:
            return None
        if self.zone is not None and stamp.year <= _LAST_ZONED_YEAR:
            if stamp.tzinfo is None:
                stamp = stamp.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")
            stamp = stamp.tz_convert("UTC" if self.in_utc else self.zone)
        return int(stamp.tz_localize(None).to_datetime64().astype("M8[us]").astype(np.int64))

    def position(self, label: Any) -> float | None:
        return self.instant(label)

    def spacing(self, positions: Array) -> tuple[Array, float] | None:
        return self._exact_spacing(positions) or _rough_spacing(positions)

    def _exact_spacing(self, positions: Array) -> tuple[Array, float] | None:
        """Any dates are whole days apart. A common step is the waves' own only if some are a step or two apart."""
        spacing = Calendar.spacing(self, positions)
        return spacing if spacing and np.diff(spacing[0]).min() <= 2 else None

    def duration(self, step: float) -> tuple[float, str]:
        fitting = {unit: size for unit, size in _MICROSECONDS.items() if size <= step}
        whole = [unit for unit, size in fitting.items() if step % size == 0 and step < 400 * size]
        unit = whole[0] if whole else next((unit for unit in fitting if unit != "week"), "second")
        return step / _MICROSECONDS[unit], unit


@dataclass
class BusinessDays(Dates):
    unit = "business day"

    def position(self, label: Any) -> float | None:
        instant = self.instant(label)
        return None if instant is None else int(np.busday_count(np.datetime64(0, "D"), _days(instant)))

    def duration(self, step: float) -> tuple[float, str]:
        return step, self.unit


@dataclass
class Months(Dates):
    """Waves fall on `last_day` of their month at the latest, so a later day lies between two months."""

    last_day: int = 31
    unit = "month"

    def position(self, label: Any) -> float | None:
        instant = self.instant(label)
        if instant is None:
            return None
        month, day = _month_and_day(_days(instant))
        return int(month) + (0.5 if day > self.last_day else 0)

    def spacing(self, positions: Array) -> tuple[Array, float] | None:
        in_months = Calendar.spacing(self, positions)
        if in_months and in_months[1] % 12 == 0:
            return in_months
        return super().spacing(positions) or in_months

    def duration(self, step: float) -> tuple[float, str]:
        unit = next((unit for unit, size in _MONTHS.items() if step % size == 0), "month")
        return step / _MONTHS[unit], unit


def calendar_of_dates(labels: Sequence[Any]) -> Dates | None:
    if all(isinstance(label, datetime.timedelta) for label in labels):
        return Dates(are_durations=True)
    stamps = [stamp for label in labels if (stamp := _timestamp(label)) is not None]
    if len(stamps) < len(labels):
        return None
    # Summer time makes days uneven in UTC, and hours uneven on the wall clock.
    is_daily = len({stamp.time() for stamp in stamps}) == 1
    has_one_zone = len({str(stamp.tzinfo) for stamp in stamps}) == 1
    dates = Dates(stamps[0].tzinfo if has_one_zone or not is_daily else None)
    days = np.sort(_days(np.array([dates.instant(label) for label in labels])))
    month, day = _month_and_day(days)
    days_left = ((month + 1).astype("M8[M]") - days).astype(int)
    # A week's play allows for the first Monday of each month, or its last business day.
    if np.diff(month).all() and min(np.ptp(day), np.ptp(days_left)) < 7:
        last_day = int(day.min()) + (6 if np.ptp(day) else 0)
        return Months(dates.zone, last_day=31 if (days_left == 1).all() else last_day)
    steps = np.diff(days).astype(int)
    if steps.min(initial=2) == 1 and np.is_busday(days).all():
        return BusinessDays(dates.zone)
    return replace(dates, in_utc=not is_daily)


def _rough_spacing(positions: Array) -> tuple[Array, float] | None:
    """Waves that come about a step apart, or about a whole number of steps, as a survey's do."""
    gaps = np.diff(positions)
    is_single = gaps <= 1.5 * gaps.min()
    step = float(gaps[is_single].mean())
    counts = np.where(is_single, 1, np.round(gaps / step)).astype(int)
    if (np.abs(gaps / step - counts)[~is_single] > 0.25).any():
        return None
    return np.append(0, np.cumsum(counts)), step


def _timestamp(label: Any) -> pd.Timestamp | None:
    if isinstance(label, datetime.date):
        return pd.Timestamp(label)
    match = _DATE_TEXT.fullmatch(str(label).strip())
    try:
        return pd.Timestamp(match[1]) if match else None
    except ValueError:
        return None


def _days(instants: Any) -> Array:
    return np.asarray(instants // _DAY).astype("M8[D]")


def _month_and_day(days: Array) -> tuple[Array, Array]:
    months = days.astype("M8[M]")
    return months.astype(np.int64), (days - months).astype(np.int64) + 1
