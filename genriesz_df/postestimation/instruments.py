"""What a LATE's two stages give besides their ratio."""

from __future__ import annotations

import pandas as pd

from ..inference.hypotheses import ConfidenceSet, anderson_rubin
from ..record.record import Record


def first_stage(record: Record) -> pd.DataFrame:
    record.require_support("first_stage")
    table = record.inference("stages").tidy().iloc[1::2]
    table = table[~table.index.duplicated()]  # the compliers' means all share one first stage
    return table.assign(f_statistic=table["statistic"] ** 2)


def anderson_rubin_sets(record: Record, alpha: float) -> dict[str, ConfidenceSet]:
    record.require_own_effects("anderson_rubin()")
    record.require_support("anderson_rubin")
    stages = record.inference("stages")
    critical = record.inference().critical_values(alpha)
    pairs = {name: slice(2 * place, 2 * place + 2) for place, name in enumerate(record.effects.names)}
    return {
        name: anderson_rubin(stages.values[pair], stages.covariance[pair, pair], own)
        for (name, pair), own in zip(pairs.items(), critical)
    }
