"""What a LATE's two stages give besides their ratio."""

from __future__ import annotations

import pandas as pd

from ..core.errors import AbsentError
from ..inference.hypotheses import ConfidenceSet, anderson_rubin
from ..inference.intervals import Inference
from .record import Record


def first_stage(record: Record) -> pd.DataFrame:
    table = _stages(record, "first_stage").tidy().iloc[1::2]
    table = table[~table.index.duplicated()]  # the compliers' means all share one first stage
    return table.assign(f_statistic=table["statistic"] ** 2)


def anderson_rubin_sets(record: Record, alpha: float) -> dict[str, ConfidenceSet]:
    record.require_own_effects("anderson_rubin()")
    stages = _stages(record, "anderson_rubin()")
    critical = stages.critical_value(alpha)
    pairs = {name: slice(2 * place, 2 * place + 2) for place, name in enumerate(record.effects.names)}
    return {
        name: anderson_rubin(stages.values[pair], stages.covariance[pair, pair], critical)
        for name, pair in pairs.items()
    }


def _stages(record: Record, member: str) -> Inference:
    if record.stages is None:
        raise AbsentError(f"{member} belongs to grr.late, which has an instrument.")
    return record.inference("stages")
