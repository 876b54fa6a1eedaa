"""Repeated cross-sections whose rows belong to cohorts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import DataError, FormulaError, counted
from ..core.matrices import Array
from ..formula.model import Model
from ..frames.periods import NEVER, Periods, labels_on
from .adoption import (
    check_eligible_in_cohorts,
    check_eligible_treated,
    eligible_on,
    start_from_cohorts,
    treatment_status,
)
from .arms import Arms
from .pooling import Pool, read_periods
from .sample import Sample
from .selection import Selection


@dataclass(frozen=True)
class Waves:
    """The arrays are by row of the `sample`. `start`, `onset` and `filled` are as in a `Panel`."""

    sample: Sample
    periods: Periods
    period: Array
    start: Array
    onset: Array
    eligible: Array | None
    arms: Arms
    filled: dict[str, Array]


def read_waves(
    selection: Selection,
    sample: Sample,
    time: str,
    cohort: str,
    eligible: str | None,
    named: tuple[Any, Any],
    pool: Pool,
) -> Waves:
    reader = selection.reader
    model = selection.model
    rows = sample.position
    check_wave_terms(model, time, cohort)
    periods = read_periods(reader, time, rows, pool)
    period = periods.codes[rows]
    onset = start_from_cohorts(cohort, labels_on(reader, cohort, rows), periods, reader.log, pool, member="row")
    start = np.where(onset >= len(periods), NEVER, onset)
    is_eligible = None if eligible is None else eligible_on(selection, eligible, rows, pool)
    if (status := treatment_status(selection, named, pool)) is not None:
        _check_timing(model.treatment.label, cohort, status[rows] == 1, period, onset, pool)
        check_eligible_treated(selection, eligible, status[rows], period >= onset, is_eligible, pool)
    if eligible is not None and is_eligible is not None:
        check_eligible_in_cohorts(eligible, is_eligible, start != NEVER, pool)
    gaps = selection.gaps_in(model.factors) if selection.roles.missing == "indicator" else {}
    return Waves(
        sample=sample,
        periods=periods,
        period=period,
        start=start,
        onset=onset,
        eligible=is_eligible,
        arms=Arms(model.treatment.label, (0, 1), 1, is_dummy=True),
        filled={name: gap[rows] for name, gap in gaps.items()},
    )


def check_wave_terms(model: Model, time: str, cohort: str) -> None:
    for term in model.all_terms:
        if model.mentions_treatment(term) or term.names & {time, cohort}:
            raise FormulaError(
                f"The term {term.label} reads the treatment, the time or the cohort. Take it out: each cohort has its "
                "own models in each period."
            )


def _check_timing(treatment: str, cohort: str, on: Array, period: Array, onset: Array, pool: Pool) -> None:
    """No treated row may pass for an untreated one."""
    if hidden := pool.total("treated in no cohort", np.count_nonzero(on & (onset == NEVER))):
        raise DataError(
            f"cohort={cohort!r} marks {counted(hidden, 'row')} as never treated (missing, zero or infinite) on which "
            f"{treatment} is on. Give their first treated period, or leave them out."
        )
    if early := pool.total("treated early", np.count_nonzero(on & (period < onset))):
        raise DataError(
            f"{treatment} is on before the period that cohort={cohort!r} gives, on {counted(early, 'row')}. With "
            "cohort=, the treatment marks the rows that are actually treated: make the two agree."
        )
