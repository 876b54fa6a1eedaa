"""How one partition of a Dask frame is read, once the whole frame's types are settled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.fingerprints import Watch
from ..core.matrices import Array
from ..core.notices import Log
from ..core.partitions import on_partitions
from ..formula.expressions import Expression
from ..formula.model import Model, columns_of
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Reader, Table
from ..frames.survey import Survey
from .partitioned_groups import Group
from .sample import Sample
from .selection import Roles, Selection

Coding = Callable[[Selection, Sample], Sample]  # gives the complete rows their arms, and any responses of its own
Marks = Callable[[Sample], Array]


@dataclass(frozen=True)
class Reading:
    """How each partition is read. The `exclusions` mark rows that are left out, once they have their arms."""

    model: Model
    roles: Roles
    survey: Survey
    watch: Watch | None = None
    coding: Coding | None = None
    exclusions: tuple[Marks, ...] = ()
    group: Group | None = None

    def selection(self, part: pd.DataFrame) -> Selection:
        return Selection(self.survey.reader(part, {}, Log()), self.model, self.roles)

    def select(self, part: pd.DataFrame) -> tuple[Selection, Array, DroppedRows]:
        if self.group is None:
            selection = self.selection(part)
            rows, ledger = selection.complete_rows()
        else:
            selection, rows = self.group.within(part)
            ledger = DroppedRows()
        if self.exclusions and len(rows):
            sample = self.sample(selection, rows)
            rows = rows[~np.logical_or.reduce([marks(sample) for marks in self.exclusions])]
        return selection, rows, ledger

    def sample(self, selection: Selection, rows: Array) -> Sample:
        sample = selection.sample(rows)
        return sample if self.coding is None else self.coding(selection, sample)

    def gathered(self, frame: Any, expression: Expression) -> tuple[Table, list[int]]:
        """An expression's columns on all the rows used, and how many of those each partition has."""

        def own_columns(part: pd.DataFrame) -> pd.DataFrame:
            selection, rows, _ = self.select(part)
            return pd.DataFrame({name: selection.reader.series(name).array[rows] for name in expression.names})

        parts = on_partitions(frame, own_columns, self.watch)
        whole = pd.concat([part for part in parts if len(part)], ignore_index=True)
        reader = Reader(whole, {}, Log(), self.survey.labelled)
        return {column: reader.read(column) for column in columns_of([expression])}, [len(part) for part in parts]
