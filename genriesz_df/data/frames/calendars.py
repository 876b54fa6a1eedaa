"""Labels, dates and fractional years as a calendar."""

from __future__ import annotations

import datetime
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.matrices import Array

# Labels that name calendar periods, as pandas Periods or as text such as 2018Q1, numbered along their calendar.


_PERIOD_UNITS = {"Q": "quarter", "M": "month", "W": "week", "D": "day", "B": "business day", "H": "hour"}
_PARTS_OF_A_YEAR = {
    "half-year": (re.compile(r"(\d{4})[-_:/ ]?[hs]([12])"), 2),
    "quarter": (re.compile(r"(\d{4})[-_:/ ]?q0?([1-4])"), 4),
    "month": (re.compile(r"(\d{4})(?:[-_:/ ]?m|[-/])(0?[1-9]|1[0-2])"), 12),
}
_YEAR_LAST = re.compile(r"^([hq]\d)[-_/ ]?(\d{4})$")  # Q1 2018
_WEEK = re.compile(r"(\d{4})[-_:/ ]?w(0?[1-9]|[1-4]\d|5[0-3])")
_STATA_WEEK = re.compile(r"\d{4}w\d+")
_SPLIT_YEAR = re.compile(r"(\d{4})[-/](\d\d)")


class Calendar(ABC):
    """Places labels on one line, on which `unit` has length one."""

    unit: str

    @abstractmethod
    def position(self, label: Any) -> float | None:
        """Where a label lies, or None if it is not of this calendar's form."""

    def positions(self, labels: Sequence[Any]) -> Array | None:
        found = [self.position(label) for label in labels]
        return None if None in found else np.array(found)

    def spacing(self, positions: Array) -> tuple[Array, float] | None:
        """Each wave's count of steps from the first, and the length of a step. None if the waves keep no rhythm."""
        distances = (positions - positions[0]).astype(np.int64)
        step = int(np.gcd.reduce(distances))
        return distances // step, step

    def duration(self, step: float) -> tuple[float, str]:
        """A step, in the unit that a reader would use for it."""
        return step, self.unit


@dataclass
class PandasPeriods(Calendar):
    frequency: Any
    unit: str

    def position(self, label: Any) -> float | None:
        if isinstance(label, pd.Period):
            return label.ordinal if label.freq.base == self.frequency.base else None
        text = label_text(label)
        try:
            period = pd.Period(text, self.frequency)
        except ValueError:
            return None
        # pandas would take a date for its quarter, though the quarter starts before it.
        return period.ordinal if str(period) == text.upper().replace("-Q", "Q") else None


@dataclass
class PartsOfYears(Calendar):
    unit: str

    def position(self, label: Any) -> float | None:
        pattern, per_year = _PARTS_OF_A_YEAR[self.unit]
        match = pattern.fullmatch(_YEAR_LAST.sub(r"\2\1", label_word(label)))
        return None if match is None else int(match[1]) * per_year + int(match[2])


class SplitYears(Calendar):
    """School and fiscal years, such as 2018-19."""

    unit = "year"

    def position(self, label: Any) -> float | None:
        match = _SPLIT_YEAR.fullmatch(label_word(label))
        return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else None


@dataclass
class NumberedWeeks(Calendar):
    """`long_years` have 53 weeks. `doubtful_years` are taken to have 52, though ISO 8601 gives them 53."""

    long_years: frozenset[int]
    doubtful_years: tuple[int, ...] = ()
    unit = "week"

    def position(self, label: Any) -> float | None:
        match = _WEEK.fullmatch(label_word(label))
        if match is None:
            return None
        year = int(match[1])
        return 52 * year + sum(long < year for long in self.long_years) + int(match[2])


def label_text(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def label_word(label: Any) -> str:
    return label_text(label).strip().lower()


def calendar_of_periods(labels: Sequence[Any]) -> Calendar | None:
    """The calendar that has a place for every label, if there is one."""
    candidates: list[Calendar]
    if isinstance(labels[0], pd.Period):
        frequency = labels[0].freq
        code = frequency.rule_code.upper().partition("-")[0].removesuffix("E")  # QE-DEC, or Q-DEC in older pandas
        candidates = [PandasPeriods(frequency, _PERIOD_UNITS.get(code, "period"))]
    elif all(_WEEK.fullmatch(label_word(label)) for label in labels):
        candidates = [_numbered_weeks(labels)]
    else:
        candidates = [SplitYears(), *map(PartsOfYears, _PARTS_OF_A_YEAR)]
    return next((calendar for calendar in candidates if calendar.positions(labels) is not None), None)


def _numbered_weeks(labels: Sequence[Any]) -> NumberedWeeks:
    """Stata's years have 52 weeks, and some of ISO's have 53. Take the reading that leaves fewer waves missing."""
    words = [label_word(label) for label in labels]
    years = [int(word[:4]) for word in words]
    seen_long = frozenset(year for year, word in zip(years, words) if word.endswith("w53"))
    iso_long = {year for year in range(min(years), max(years)) if datetime.date(year, 12, 28).isocalendar().week == 53}
    is_stata = not seen_long and all(_STATA_WEEK.fullmatch(str(label).strip()) for label in labels)
    short = NumberedWeeks(seen_long, () if is_stata else tuple(sorted(iso_long - seen_long)))
    iso = NumberedWeeks(seen_long | iso_long)

    def steps_spanned(calendar: NumberedWeeks) -> int:
        positions = np.unique(np.array([calendar.position(label) for label in labels]))
        distances = positions - positions[0]
        return int(distances[-1] // max(np.gcd.reduce(distances), 1))

    return min(short, iso, key=steps_spanned)


# Dates and durations as a calendar: the months, business days or fixed steps at which their waves come.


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


# Times such as 2010 + 1/12, put back where they were before float32 or a few decimals rounded them.


_PARTS_OF_A_UNIT = (2, 3, 4, 5, 6, 10, 12, 20, 24, 26, 52, 100, 365)
_DRIFT_OF_MONTHS = 0.009  # in years: as days over 365, a month starts up to three days from its twelfth


def rounding_error(numbers: Array, step: float) -> float:
    """How far storage may have moved these numbers. Rounding too coarse to tell a `step` is not suspected."""
    fractional = numbers[np.isfinite(numbers) & (numbers != np.round(numbers))]
    if not len(fractional):
        return 0.0
    in_float32 = 2.0 ** (int(np.frexp(np.abs(fractional).max())[1]) - 24)  # its spacing there
    if in_float32 > step / 8:
        in_float32 = 0.0
    # One decimal is more often exact than rounded, but for the quarters of a year.
    for decimals in range(1 if _are_years(fractional) else 2, 7):
        in_decimals = 0.5 * 10.0**-decimals
        if np.abs(np.round(fractional, decimals) - fractional).max() <= in_float32 / 2 and in_decimals <= step / 3:
            return in_decimals + in_float32
    return in_float32


def unrounded(times: Array) -> Array:
    """Sorted times on the regular grid that they were rounded from, or as they are if there is none."""
    gaps = np.diff(times)
    error = rounding_error(times, float(np.median(gaps)))
    if not error:
        return times
    for parts in _PARTS_OF_A_UNIT:
        counts = np.round(times * parts)
        allowed = max(error, _DRIFT_OF_MONTHS) if parts <= 12 and _are_years(times) else error
        if 1 <= np.diff(counts).min() <= 3 and np.abs(counts / parts - times).max() <= allowed < 1 / (3 * parts):
            return counts / parts
    # Steps that do not divide the unit, such as weeks of 7 / 365.25 years.
    counts = np.append(0, np.cumsum(np.round(gaps / gaps[gaps <= gaps.min() + 4 * error].mean())))
    grid = times[0] + counts * (times[-1] - times[0]) / counts[-1]
    return grid if np.abs(grid - times).max() <= 2 * error <= gaps.min() / 4 else times


def _are_years(numbers: Array) -> bool:
    return bool(((numbers > 1000) & (numbers < 3000)).all())
