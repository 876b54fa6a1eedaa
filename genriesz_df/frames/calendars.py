"""Labels that name calendar periods, as pandas Periods or as text such as 2018Q1, numbered along their calendar."""

from __future__ import annotations

import datetime
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array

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
