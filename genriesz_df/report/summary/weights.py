"""The summary of weights without an outcome."""

from __future__ import annotations

import pandas as pd

from ...record.balance import balance_frame
from ...record.record import Record
from ..tables.grid import Grid
from ..tables.numbers import decimals_for_means, number
from .design import glossary, method_facts, overlap_grids, sample_facts
from .grids import assemble, fact_grid, number_grid, numbers, row_labels
from .summary_report import SummaryReport

MOST_TERMS = 40  # beyond these, a summary shows the worst ones


def summarise_weights(record: Record) -> SummaryReport:
    description = record.description
    title = f"Weights for the {description.estimand} of {description.treatment}"
    title = title if description.treatment else "Weights calibrated to the target population"
    grids = [fact_grid(title, sample_facts(record) | method_facts(record)), *overlap_grids(record)]
    balance = balance_frame(record)
    if not balance.empty:
        grids.append(_balance(balance))
    return assemble(grids, record.cautions, [*record.notes, *glossary(record)])


def _balance(frame: pd.DataFrame) -> Grid:
    title = "Balance"
    if len(frame) > MOST_TERMS:
        title = f"Balance: the {MOST_TERMS} largest SMDs of {len(frame):,} (all are in balance())"
        sizes = frame[["smd_after", "smd_before"]].abs().round(3).reset_index(drop=True)
        frame = frame.iloc[sizes.nlargest(MOST_TERMS, ["smd_after", "smd_before"]).index]
    columns = {
        "target mean": [
            number(mean, decimals_for_means([mean, 0.1 * (abs(mean) > 1e-7)])) for mean in frame["mean_target"]
        ],
        "SMD before": numbers(frame["smd_before"], 3),
        "SMD after": numbers(frame["smd_after"], 3),
    }
    return number_grid(title, row_labels(frame.index), columns)
