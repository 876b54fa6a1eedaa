"""How a time column and a cohort column were read."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import note, warning


@note()
def event_time_on_calendar(length: float, unit: str, gaps: tuple[tuple[str, str], ...]) -> str:
    """`gaps` holds the periods on either side of each run of missing waves."""
    step = f"{unit}s" if length == 1 else f"steps of {length:.4g} {unit}s"
    if not gaps:
        return f"Event time counts {step}."
    gaps_text = listed((f"between {before} and {after}" for before, after in gaps), 3, False, "; ")
    return f"Event time counts {step}, including those that the data lack ({gaps_text})."


@note()
def event_time_counts_waves() -> str:
    return "Event time counts the periods that the data have."


@warning()
def uneven_dates() -> str:
    return (
        "The dates are unevenly spaced, and event time counts the periods that the data have, so one event time "
        "may pool different horizons. For elapsed time, make time= a number, such as the year."
    )


@warning()
def uneven_numbers(periods: tuple[float, ...]) -> str:
    return (
        f"The periods are unevenly spaced ({listed(periods, most=8)}), and event time is their difference. "
        "If they are codes for consecutive periods, such as 202012 and 202101, number them or make them dates."
    )


@warning()
def doubtful_weeks(years: tuple[int, ...]) -> str:
    return (
        f"Event time counts 52 weeks in {listed(years)}, where the data have no week 53. If these are ISO "
        "weeks, that wave is missing and later event times are too small: make time= each week's first day."
    )


@warning(about="column")
def two_digit_years(column: str, first: float, last: float) -> str:
    return (
        f"time={column!r} is taken to run from {first:g} to {last:g}. If those are two-digit years "
        "on both sides of 2000, that order is wrong: write them with four digits."
    )


@warning(about="column", examples="values")
def cohort_between_periods(column: str, values: tuple[str, ...]) -> str:
    return (
        f"cohort={column!r} lies between two periods at {listed(values, quote=False)}. Those units join "
        "the cohort of the next period, from which their event time counts."
    )


@note(about="column")
def missing_cohort(column: str, units: int, member: str = "unit") -> str:
    return f"{column} is missing for {counted(units, member)}, read as never treated."


@note(about="column")
def zero_cohort(column: str, means_never: bool) -> str:
    reading = "never treated" if means_never else "first treated in period 0"
    return f"0 is one of the periods, and {column}=0 is read as {reading}. A missing cohort always means never."


@warning(about="column")
def zero_cohort_may_mean_never(column: str) -> str:
    """No other value of the column marks the never treated."""
    return str(zero_cohort(column, means_never=False))
