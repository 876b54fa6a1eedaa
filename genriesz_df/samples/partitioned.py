"""A Dask frame as a sample: a pilot settles levels and states once, and each partition replays them."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core.blocks import Blocks
from ..core.limits import MAX_LEVELS
from ..core.matrices import Array
from ..core.partitions import PartitionedBlocks, on_partitions
from ..formula.encoding import check_categories
from ..formula.expressions import Expression
from ..formula.model import Model, columns_of
from ..frames.columns import Values, is_categorical, is_numeric
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Reader, Table
from ..notices.log import Log
from .rows import Design, require_row_wise
from .sample import Sample
from .selection import Roles, Selection

T = TypeVar("T")

PILOT_ROWS = 100


def _selection(part: pd.DataFrame, model: Model, roles: Roles) -> tuple[Selection, Array, DroppedRows]:
    selection = Selection(Reader(part, {}, Log()), model, roles)
    return selection, *selection.complete_rows()


@dataclass(frozen=True)
class PartitionedSample(Sample):
    """Its own arrays are the pilot's: a few rows of each partition, with every level that occurs anywhere."""

    frame: Any = None
    roles: Roles = Roles()  # noqa: RUF009
    largest: int = 0
    coding: Callable[[Values], Array] | None = None

    lazy = True

    @property
    def rows_at_once(self) -> int:
        return self.largest

    def with_arms(self, coding: Callable[[Values], Array]) -> Sample:
        return replace(self, arm=coding(self.treatment), coding=coding)

    def table_for(self, expression: Expression) -> Table:
        """A stateful term, such as a spline with knots at quantiles, sees its own columns in full."""
        if not expression.stateful_calls:
            return self.table
        model, roles = self.model, self.roles

        def own_columns(part: pd.DataFrame) -> Table:
            selection, rows, _ = _selection(part, model, roles)
            return selection.table([expression], rows)

        tables = on_partitions(self.frame, own_columns)
        joined = {column: np.concatenate([np.asarray(table[column]) for table in tables]) for column in tables[0]}
        return {column: pd.Categorical(v) if is_categorical(self.table[column]) else v for column, v in joined.items()}

    def check_design(self, design: Design) -> None:
        design.check_row_wise(self.table, None, "one Dask partition at a time")

    def blocks(self, build: Callable[[Sample], list[T]], jobs: int | None) -> Blocks[T]:
        model, roles, coding = self.model, self.roles, self.coding

        def make(part: pd.DataFrame) -> list[T]:
            selection, rows, _ = _selection(part, model, roles)
            if not len(rows):
                return []
            sample = selection.sample(rows)
            return build(sample if coding is None else sample.with_arms(coding))

        return PartitionedBlocks(self.frame, make, roles.clusters[0] if roles.clusters else None)


def read_partitioned(frame: Any, first: Selection, rebind: Callable[[Reader], Selection]) -> tuple[Sample, DroppedRows]:
    """`first` is the model bound to the empty frame, which tells the columns to read."""
    model, roles, log = first.model, first.roles, first.reader.log
    names = {column.name for column in columns_of([*first.essential, *model.factors])} | roles.names
    all_columns, frame = frame.columns, frame[[name for name in frame.columns if name in names]]
    pilots, ledgers, logs = zip(*on_partitions(frame, lambda part: _pilot(part, model, roles)))
    ledger = functools.reduce(operator.add, ledgers)
    for notice in ledger.check(roles.missing):
        log.tell(notice)
    # Each partition counts its own rows, so one message of each kind stands for all.
    for message in {text.split(" on ")[0]: text for part in logs for text in part.warnings}.values():
        log.warn(f"In a partition: {message}")
    pilot = pd.concat([part for part in pilots if len(part)]).reindex(columns=all_columns)  # other outcomes bind too
    selection = rebind(Reader(pilot, first.reader.scope, Log()))
    sample = selection.sample(np.arange(len(pilot)))
    check_categories(sample.model.all_terms, sample.table, ledger.rows)
    for expression in selection.essential:
        require_row_wise(
            expression, selection.table([expression], sample.position), None, "one Dask partition at a time"
        )
    own = {field.name: getattr(sample, field.name) for field in fields(sample)}
    return PartitionedSample(**own, frame=frame, roles=roles, largest=max(part.rows for part in ledgers)), ledger


def _pilot(part: pd.DataFrame, model: Model, roles: Roles) -> tuple[pd.DataFrame, DroppedRows, Log]:
    selection, rows, ledger = _selection(part, model, roles)
    ledger.by_arm = selection.losses_by_arm(rows) if len(part) else {}
    if not len(rows):
        return part.iloc[:0], ledger, selection.reader.log
    table = selection.table([*selection.essential, *model.factors], rows)
    derived = [one for one in (*selection.essential, *model.factors) if one.code is not None and not one.stateful_calls]
    chosen = [np.linspace(0, len(rows) - 1, PILOT_ROWS).astype(np.intp)]
    for values in (*table.values(), *(expression.evaluate(table) for expression in derived)):
        if is_categorical(values):
            chosen.append(np.unique(values.codes, return_index=True)[1][: MAX_LEVELS + 1])
        elif is_numeric(values) and values.ndim == 1:
            chosen.append(np.array([values.argmin(), values.argmax()]))
    treatment = model.treatment.evaluate(table)
    if is_numeric(treatment) and treatment.ndim == 1:
        chosen.append(np.unique(treatment, return_index=True)[1][:PILOT_ROWS])
    return part.iloc[rows[np.unique(np.concatenate(chosen))]], ledger, selection.reader.log
