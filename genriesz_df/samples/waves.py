"""Repeated cross-sections whose rows belong to cohorts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import DataError, FormulaError, counted
from ..core.matrices import Array
from ..frames.cohorts import read_cohorts
from ..frames.periods import NEVER, Periods
from .adoption import check_eligible_treated, treatment_status
from .arms import Arms
from .eligibility import check_both_in_cohorts, read_eligible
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
    selection: Selection, sample: Sample, time: str, cohort: str, eligible: str | None, named: tuple[Any, Any]
) -> Waves:
    reader = selection.reader
    model = selection.model
    rows = sample.position
    for term in model.all_terms:
        if model.mentions_treatment(term) or term.names & {time, cohort}:
            raise FormulaError(
                f"The term {term.label} reads the treatment, the time or the cohort. Take it out: each cohort has its "
                "own models in each period."
            )
    periods = Periods.read(reader, time, rows)
    period = periods.codes[rows]
    onset = read_cohorts(cohort, reader.labels(cohort)[rows], periods, reader.log, member="row")
    start = np.where(onset >= len(periods), NEVER, onset)
    is_eligible = None if eligible is None else read_eligible(selection, eligible, rows)
    if (status := treatment_status(selection, named)) is not None:
        _check_timing(model.treatment.label, cohort, status[rows] == 1, period, onset)
        check_eligible_treated(selection, eligible, status[rows], period >= onset, is_eligible)
    if eligible is not None and is_eligible is not None and (start != NEVER).any():
        check_both_in_cohorts(eligible, is_eligible, start)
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


def _check_timing(treatment: str, cohort: str, on: Array, period: Array, onset: Array) -> None:
    """No treated row may pass for an untreated one."""
    if hidden := np.count_nonzero(on & (onset == NEVER)):
        raise DataError(
            f"cohort={cohort!r} marks {counted(hidden, 'row')} as never treated (missing, zero or infinite) on which "
            f"{treatment} is on. Give their first treated period, or leave them out."
        )
    if early := np.count_nonzero(on & (period < onset)):
        raise DataError(
            f"{treatment} is on before the period that cohort={cohort!r} gives, on {counted(early, 'row')}. With "
            "cohort=, the treatment marks the rows that are actually treated: make the two agree."
        )
