"""A result with its call, and the frame of verdicts on its effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import messages
from ...core.matrices import Array
from ...core.notices import issue
from ...inference.assignments import redraw
from ...inference.covariance import Clustering
from ...inference.redrawn_statistics import Studentiser
from ...record.record import Record
from ..call import Call
from .design import Design, Units


@dataclass(frozen=True)
class Study:
    """`clusterings` holds those of the result's errors, and then those of its call."""

    record: Record
    call: Call
    clusterings: tuple[Clustering, ...]
    reps: int
    seed: int

    def keyword(self, name: str) -> Any:
        return self.call.specification.keywords.get(name)

    def in_group(self, group: str, positions: Array) -> Array:
        """Which of these rows of the frame are in a group of `by`."""
        if self.call.grouping is None:
            return np.ones(len(positions), dtype=bool)
        return np.asarray(self.call.grouping.labels(self.call.reader)[positions] == group)

    def studentiser(self, units: Units) -> Studentiser:
        return Studentiser(self.record.cov_type, units.cluster)

    def verdicts(
        self, names: Sequence[str], design: Design, units: Units, statistic: Callable[[Array], Array]
    ) -> pd.DataFrame:
        found = redraw(units.assignments, statistic, self.reps, self.seed)
        if found.undefined.any():
            affected = tuple(name for name, count in zip(names, found.undefined) if count)
            issue(
                messages.undefined_draws(affected, int(found.undefined.max()), int(found.draws[0] + found.undefined[0]))
            )
        table = {
            "statistic": found.statistics,
            "p_value": found.p_values,
            "draws": found.draws,
            "enumerated": found.is_enumerated,
            "redrawn": design.words,
        }
        return pd.DataFrame(table, index=list(names))
