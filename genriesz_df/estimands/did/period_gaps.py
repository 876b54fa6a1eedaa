"""Columns of repeated cross-sections that one period lacks, or that only mark the period."""

from __future__ import annotations

import numpy as np

from ... import messages
from ...core.errors import DataError
from ...core.matrices import Array
from ...core.notices import Notice
from ...frames.columns import is_categorical
from ...frames.periods import Periods
from ...samples.panel import NEARLY_ALL
from ...samples.sample import Sample
from ...samples.selection import Selection


def refuse_emptied_period(selection: Selection, rows: Array, time: str) -> None:
    """If the complete `rows` are all of one period, name the column that took the others."""
    labels = selection.reader.labels(time)
    if np.ptp(labels.codes[rows]):
        return
    for name, gap in (selection.gaps_in(selection.essential) | selection.covariate_gaps()).items():
        for code in np.setdiff1d(labels.codes[labels.codes >= 0], labels.codes[~gap])[:1]:
            advice = "Take it out of the terms" if name in selection.covariates else "Mend that column"
            raise DataError(
                f"{name} is missing on every row with {time}={labels.categories[code]}, so only one period is left. "
                f"{advice}: repeated cross-sections need it in both periods."
            )


def unrecorded_in_periods(selection: Selection, rows: Array, periods: Periods, time: str) -> list[Notice]:
    """The covariates that missing='indicator' filled on nearly all of a period's `rows`."""
    if selection.roles.missing != "indicator":
        return []
    period = periods.codes[rows]
    sizes = np.bincount(period)
    found = []
    for name, gap in selection.gaps_in(selection.model.factors).items():
        lacking = np.bincount(period[gap[rows]], minlength=len(sizes))
        worst = int(np.argmax(lacking / sizes))
        if lacking[worst] >= NEARLY_ALL * sizes[worst]:
            wave = f"{time}={periods.name(worst)}"
            found.append(messages.unrecorded_in_period(name, wave, int(lacking[worst]), int(sizes[worst])))
    return found


def term_marking_period(sample: Sample, period: Array) -> str | None:
    """A term that takes one value in the first period, and another in the second."""
    for term in sample.model.terms:
        if len(term.factors) == 1:
            values = term.factors[0].evaluate(sample.table)
            values = values.codes if is_categorical(values) else values
            if np.array_equal(values == values[0], period == period[0]) and len(np.unique(values)) == 2:
                return term.label
    return None
