"""A column of first treated periods, placed among a panel's periods and on their clock."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import DataError, listed, shown
from ..core.matrices import Array
from ..core.notices import Log
from .calendars import label_text, label_word
from .columns import used_levels
from .dates import Dates
from .fractions import rounding_error, unrounded
from .periods import NEVER, Periods, sorts_as_time, time_numbers

_NEVER_WORDS = ("0", "0.0", "never", "inf")


def read_cohorts(name: str, by_unit: pd.Categorical, periods: Periods, log: Log, member: str = "unit") -> Array:
    """Each member's first treated period, counted on past the last one. Missing, zero and infinite mean never."""
    by_unit = used_levels(by_unit)
    numbers = time_numbers(by_unit) if periods.is_numeric else None
    if numbers is None:
        starts, is_period = _among_labels(name, by_unit.categories.tolist(), periods)
    else:
        starts, is_period = _among_numbers(name, numbers, periods, log)
    between = ~is_period & (starts > 0) & (starts < len(periods))
    if between.any():
        log.tell(messages.cohort_between_periods(name, tuple(map(label_text, by_unit.categories[between]))))
    if missing := int(np.count_nonzero(by_unit.codes < 0)):
        log.tell(messages.missing_cohort(name, missing, member))
    return np.append(starts, NEVER)[by_unit.codes]


def _among_numbers(name: str, numbers: Array, periods: Periods, log: Log) -> tuple[Array, Array]:
    times = np.array(periods.labels, dtype=float)
    clock = unrounded(times)
    step = float(np.diff(clock).min())
    # The two columns may have been rounded in different ways.
    slack = 1e-8 * step + rounding_error(numbers, step) + 2 * np.abs(clock - times).max()
    slack = min(slack, 0.45 * step)
    starts = np.searchsorted(clock, numbers - slack)
    is_period = np.abs(clock[np.minimum(starts, len(clock) - 1)] - numbers) <= slack
    starts = np.where(starts < len(clock), starts, _after_the_sample((numbers - slack - clock[-1]) / step, periods))
    zero_is_never = 0 not in periods.labels[1:]
    if 0 in periods.labels and (numbers == 0).any():
        is_plain = zero_is_never or starts.max() >= len(clock)
        log.tell(messages.zero_cohort(name, zero_is_never) if is_plain else messages.zero_cohort_may_mean_never(name))
    return np.where((numbers == 0) & zero_is_never, NEVER, starts), is_period


def _among_labels(name: str, levels: list[Any], periods: Periods) -> tuple[Array, Array]:
    calendar = periods.calendar
    by_name = {text: period for period, text in enumerate(periods.names)}
    starts = np.full(len(levels), NEVER)
    is_period = np.ones(len(levels), dtype=bool)
    if calendar is not None:
        # Within the sample, a date is compared by its instant: its month would not tell before from after.
        locate = calendar.instant if isinstance(calendar, Dates) else calendar.position
        waves = np.array([locate(label) for label in periods.labels])
    for place, level in enumerate(levels):
        text = label_text(level)
        if text in by_name:
            starts[place] = by_name[text]
        elif label_word(level) in _NEVER_WORDS:
            continue
        elif calendar is not None and (moment := locate(level)) is not None:
            is_period[place] = moment in waves
            starts[place] = np.searchsorted(waves, moment) if moment <= waves[-1] else _later_period(level, periods)
        elif not periods.is_numeric and sorts_as_time([text, *by_name]):
            is_period[place] = False
            starts[place] = _place_in_sorted_text(text, periods.names)
        else:
            raise DataError(
                f"cohort={name!r} holds {shown(level)}, which is not one of the periods "
                f"({listed(by_name, quote=False)}). Give first treated periods in the form of time=, and leave "
                "never-treated units missing."
            )
    return starts, is_period


def _place_in_sorted_text(text: str, names: list[str]) -> int:
    """Only the year is understood. One further ahead than the sample is long is beyond any anticipation."""
    first, last, year = (int(word[:4]) for word in (names[0], names[-1], text))
    return NEVER if year - last > last - first + 1 else sum(name < text for name in names)


def _later_period(level: Any, periods: Periods) -> int:
    assert periods.calendar is not None
    positions = periods.calendar.positions([*periods.labels, level])
    assert positions is not None
    gaps = np.diff(positions[:-1])
    step = periods.step or np.median(gaps)
    # Waves that come only about a step apart may come a little late.
    play = 0 if (gaps % step == 0).all() else 0.25
    return int(_after_the_sample((positions[-1] - positions[-2]) / step - play, periods))


def _after_the_sample(steps: Array, periods: Periods) -> Array:
    """The first period at least `steps` after the last, had the waves gone on."""
    return np.minimum(len(periods) - 1 + np.maximum(np.ceil(steps), 1), NEVER).astype(int)
