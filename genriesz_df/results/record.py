"""Everything that a result knows, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from ..frames.dropped_rows import DroppedRows
from ..frames.row_map import RowMap
from ..studies.run import Request
from ..studies.study import Study


@dataclass(frozen=True)
class Description:
    """The call in words. `arms` is empty for an estimand without any, and lists the control first."""

    estimand: str
    formula: str
    outcome: str
    treatment: str
    arms: tuple[str, ...]
    generator: str  # or the method that stands in its place
    weighting: str
    basis: str
    outcome_model: str
    cross_fitting: str
    sampling_weights: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    restrictions: tuple[str, ...]  # as in the `Log`
    filled: dict[str, int]


@dataclass(frozen=True)
class Record:
    """`left_out` counts rows that were complete but not used, by reason.

    `row_map` is None for a Dask frame, and `request` is None once its functions could not be saved.
    """

    study: Study
    description: Description
    ledger: DroppedRows
    left_out: dict[str, int]
    row_map: RowMap | None
    request: Request | None
