"""A time column as ordered periods, and a column of first treated periods placed among them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, counted, listed, shown
from ..core.matrices import Array
from ..notices.log import Log
from .columns import numbers_of, used_levels
from .reader import Reader

NEVER = 1 << 30
_SORTABLE_TEXT = re.compile(r"\d{4}([-/]\d\d([-/]\d\d([ t].*)?)?|-?[qh]\d|-?[wm]\d\d)", re.IGNORECASE)
_ORDERED_WORDS = [("pre", "post"), ("before", "after"), ("baseline", "endline")]


@dataclass(frozen=True)
class Periods:
    """`codes` is each row's period, or −1. `clock` holds their numbers, or counts them if they are dates."""

    codes: Array
    labels: list[Any]
    clock: Array
    is_numeric: bool

    @classmethod
    def read(cls, reader: Reader, name: str, rows: Array) -> Periods:
        labels = used_levels(reader.labels(name)[rows])
        numbers, levels = _numbers(labels), labels.categories
        keys = numbers if numbers is not None else _time_order(name, levels, labels.ordered)
        distinct, first, ranks = np.unique(keys, return_index=True, return_inverse=True)
        codes = np.full(len(reader.frame), -1)
        codes[rows] = ranks[labels.codes]
        if len(distinct) < 2:
            raise DataError(f"time={name!r} takes only the value {shown(levels[0])}. DID needs two periods or more.")
        if numbers is None:
            return cls(codes, levels[first].tolist(), np.arange(len(distinct)), is_numeric=False)
        if not np.isfinite(distinct).all():
            raise DataError(f"time={name!r} is infinite on some rows. Mend them, or leave them out.")
        _warn_of_two_digit_years(name, distinct, any(isinstance(level, str) for level in levels), reader.log)
        return cls(codes, [int(n) if n.is_integer() else n for n in distinct.tolist()], distinct, is_numeric=True)

    def __len__(self) -> int:
        return len(self.labels)

    def name(self, period: int) -> str:
        return _text(self.labels[period])

    def elapsed(self, start: int, period: int) -> float:
        """Rounded, so that fractional years give the same event times in every cohort."""
        return round(float(self.clock[period] - self.clock[start]), 9)

    @property
    def is_even(self) -> bool:
        steps = np.diff(self.clock)
        return bool(np.allclose(steps, steps[0], rtol=1e-8, atol=0))

    @property
    def has_uneven_dates(self) -> bool:
        """Whether a wave seems to be missing. Months and years differ a little in length, and that is not uneven."""
        try:
            dates = pd.to_datetime([self.name(period) for period in range(len(self))], format="ISO8601", utc=True)
        except ValueError:
            return False
        steps = np.diff(dates.astype("int64"))
        return bool(steps.max() > 1.5 * steps.min())


def _warn_of_two_digit_years(name: str, times: Array, is_text: bool, log: Log) -> None:
    is_year_like = times[0] >= 0 and (70 if is_text else 91) <= times[-1] <= 99 and not (times % 1).any()
    if is_year_like and np.diff(times).max() > 50:
        log.warn(
            f"time={name!r} is taken to run from {times[0]:g} to {times[-1]:g}. If those are two-digit years on both "
            "sides of 2000, that order is wrong: write them with four digits."
        )


def _text(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def _numbers(labels: pd.Categorical) -> Array | None:
    return None if labels.categories.dtype.kind in "mM" else numbers_of(labels)


def _sorts_as_time(words: list[str]) -> bool:
    """Text sorts in time only if all of it has one form: '2020Q1' and '2020-04-01' do not."""
    forms = {re.sub(r"\d", "0", word[:10]) for word in words}
    return len(forms) == 1 and all(_SORTABLE_TEXT.fullmatch(word) for word in words)


def _time_order(name: str, levels: pd.Index, ordered: bool) -> Array:
    words = [str(level).strip().lower() for level in levels]
    for convention in _ORDERED_WORDS:
        if set(words) == set(convention):
            return np.array([convention.index(word) for word in words])
    if ordered:
        return np.arange(len(levels))
    if not any(isinstance(level, str) for level in levels):
        return np.argsort(levels.argsort())
    if _sorts_as_time(words):
        return np.array(words)
    raise DataError(
        f"time={name!r} holds text whose order is not plain, such as {listed(levels[:3])}. Convert it with "
        "pd.to_datetime(..., format=...), or make it numbers or an ordered categorical."
    )


def read_cohorts(name: str, by_unit: pd.Categorical, periods: Periods, log: Log) -> Array:
    """Each unit's first treated period, counted on past the last one. Missing, zero and infinite mean never."""
    by_unit = used_levels(by_unit)
    numbers = _numbers(by_unit) if periods.is_numeric else None
    if numbers is None:
        starts = np.array([_first_period_from(name, level, periods) for level in by_unit.categories], dtype=int)
        named = {periods.name(period) for period in range(len(periods))}
        is_period = np.array([_text(level) in named for level in by_unit.categories], dtype=bool)
    else:
        starts, is_period = _among_numbers(name, numbers, periods, log)
    between = ~is_period & (starts > 0) & (starts < len(periods))
    if between.any():
        values = listed(map(_text, by_unit.categories[between]), quote=False)
        log.warn(
            f"cohort={name!r} lies between two periods at {values}. Those units join the cohort of the next period, "
            "from which their event time counts."
        )
    if missing := np.count_nonzero(by_unit.codes < 0):
        log.note(f"{name} is missing for {counted(missing, 'unit')}, read as never treated.")
    return np.append(starts, NEVER)[by_unit.codes]


def _among_numbers(name: str, numbers: Array, periods: Periods, log: Log) -> tuple[Array, Array]:
    clock = periods.clock
    slack = 1e-8 * np.diff(clock).min()
    starts = np.searchsorted(clock, numbers - slack)
    is_period = np.abs(clock[np.minimum(starts, len(clock) - 1)] - numbers) <= slack
    steps_after = np.ceil((numbers - slack - clock[-1]) / (clock[-1] - clock[-2]))
    starts = np.where(starts < len(clock), starts, np.minimum(len(clock) - 1 + steps_after, NEVER)).astype(int)
    zero_is_never = 0 not in periods.labels[1:]
    if 0 in periods.labels and (numbers == 0).any():
        reading = "never treated" if zero_is_never else "first treated in period 0"
        tell = log.note if zero_is_never or starts.max() >= len(clock) else log.warn
        tell(f"0 is one of the periods, and {name}=0 is read as {reading}. A missing cohort always means never.")
    return np.where((numbers == 0) & zero_is_never, NEVER, starts), is_period


def _first_period_from(name: str, level: Any, periods: Periods) -> int:
    names, text = [periods.name(period) for period in range(len(periods))], _text(level)
    if text in names:
        return names.index(text)
    if text.lower() in ("0", "0.0", "never", "inf"):
        return NEVER
    if not periods.is_numeric and _sorts_as_time([text, *names]):
        return sum(period < text for period in names)
    raise DataError(
        f"cohort={name!r} holds {shown(level)}, which is not one of the periods ({listed(names, quote=False)}). Give "
        "first treated periods in the form of time=, and leave never-treated units missing."
    )
