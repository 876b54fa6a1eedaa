"""What a table shows of an instrument: the first stage, a set that is robust to its weakness, and the compliers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...record.instruments import anderson_rubin_sets, first_stage
from ...record.record import Record
from .fit_column import FitColumn
from .names import variable_of


def instrument_facts(record: Record, alpha: float) -> dict[str, Any]:
    """With several groups, only the smallest F fits in one cell."""
    if record.stages is None:
        return {}
    stage = first_stage(record)
    facts: dict[str, Any] = {"has_instrument": True, "first_stage_f": float(stage["f_statistic"].min())}
    if not record.is_combination:
        facts["instrument"] = variable_of(record.fits[0].target.arms[0])
    if len(stage) == 1:
        facts["first_stage"] = float(stage["estimate"].iloc[0])
        facts["first_stage_se"] = float(stage["std_error"].iloc[0])
    if len(record.effects.names) == 1 and record.derivation is None and not record.sample_means:
        (facts["anderson_rubin"],) = anderson_rubin_sets(record, alpha).values()
    return facts


def sample_column(record: Record, compliers: FitColumn) -> FitColumn:
    """The sample's means, which the compliers' are read against."""
    terms = (compliers.terms * np.nan).assign(estimate=record.sample_means)
    facts = {name: compliers.facts[name] for name in ("nobs", "sampling_weights", "trimming", "lone_levels")}
    return replace(compliers, outcome="Sample mean", terms=terms, facts=facts)
