"""Which design the keywords of grr.did describe."""

from __future__ import annotations

from typing import Any

from ...core.checks import check_count
from ...core.errors import GRRError, choose
from ...record.record import Record
from ..call import Call
from .comparison import Comparison
from .long_panel import long_panel
from .two_periods import cross_sections, wide_panel


def difference_in_differences(
    call: Call,
    unit: Any = None,
    time: Any = None,
    pre: Any = None,
    cohort: Any = None,
    comparison: str = "never",
    base_period: str = "universal",
    anticipation: int = 0,
    control: Any = None,
    treated: Any = None,
) -> list[Record]:
    check_count("anticipation", anticipation, least=0)
    design = Comparison(
        uses_not_yet=choose("comparison", comparison, ("never", "not_yet")) == "not_yet",
        universal_base=choose("base_period", base_period, ("universal", "varying")) == "universal",
        anticipation=anticipation,
    )
    learner = call.options.outcome
    if (unit is not None or pre is not None) and learner is not None and not learner.takes_any_number:
        raise GRRError(
            "In a panel, the outcome model is of each unit's change, which can be negative, so it cannot be a logit, "
            "a Poisson or a classifier. Use outcome_model='linear' or a regressor."
        )
    if pre is None and unit is not None and time is not None:
        return long_panel(call, unit, time, cohort, design, control, treated)
    if unit is not None or (pre is None) == (time is None):
        raise GRRError(
            "grr.did needs unit= and time= for a long panel, pre= alone for a wide one, or time= alone for repeated "
            "cross-sections."
        )
    if cohort is not None or design != Comparison():
        raise GRRError("cohort=, comparison=, base_period= and anticipation= need a long panel. Pass unit= and time=.")
    return cross_sections(call, time, control, treated) if pre is None else wide_panel(call, control, treated)
