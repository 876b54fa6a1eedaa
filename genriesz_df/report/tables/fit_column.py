"""What a table needs of a fit, whichever package made it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

STATISTICS = ["estimate", "se", "t", "p", "low", "high"]


@dataclass(frozen=True)
class FitColumn:
    """`terms` has a row for each term, and `facts` the footer's entries. Only our own fits name their treatment."""

    outcome: str
    terms: pd.DataFrame
    facts: dict[str, Any]
    treatment: str | None = None
    levels: tuple[str, ...] = field(default=())  # the treatment's, with the control first
    event_times: dict[str, float] = field(default_factory=dict)  # of the terms of an event study
    holds_means: bool = False  # and not effects, so that a test of zero tells nothing
    first_stage_f: Callable[[], float | None] | None = None  # of another package's fit, which may have to compute it
    journal_facts: dict[str, Any] = field(default_factory=dict)  # those that the short footer words otherwise


def term_frame(names: Any, *statistics: Any) -> pd.DataFrame:
    values = np.column_stack([np.asarray(statistic, dtype=float) for statistic in statistics])
    return pd.DataFrame(values, index=[str(name) for name in names], columns=STATISTICS)
