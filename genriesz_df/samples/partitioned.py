"""A Dask frame as a sample: a pilot settles levels and states once, and each partition replays them."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..core.blocks import Blocks
from ..core.errors import FormulaError, GRRError
from ..core.limits import MAX_LEVELS
from ..core.matrices import Array
from ..core.partitions import PartitionedBlocks, on_partitions
from ..formula.encoding import check_categories
from ..formula.expressions import Expression, State
from ..formula.model import Model, columns_of
from ..frames.columns import Values, is_categorical, is_numeric
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Reader, Table
from ..frames.survey import Survey
from ..notices.base import Notice
from ..notices.columns import ColumnCaution
from ..notices.log import Log
from .sample import Sample
from .selection import Roles, Selection

T = TypeVar("T")

PILOT_ROWS = 100


@dataclass(frozen=True)
class _Reading:
    """How each partition is read."""

    model: Model
    roles: Roles
    survey: Survey

    def select(self, part: pd.DataFrame) -> tuple[Selection, Array, DroppedRows]:
        selection = Selection(self.survey.reader(part, {}, Log()), self.model, self.roles)
        return selection, *selection.complete_rows()

    def gathered(self, frame: Any, expression: Expression) -> tuple[Table, list[int]]:
        """An expression's columns on all the rows used, and how many of those each partition has."""

        def own_columns(part: pd.DataFrame) -> pd.DataFrame:
            selection, rows, _ = self.select(part)
            return pd.DataFrame({name: selection.reader.series(name).array[rows] for name in expression.names})

        parts = on_partitions(frame, own_columns)
        whole = pd.concat([part for part in parts if len(part)], ignore_index=True)
        reader = Reader(whole, {}, Log(), self.survey.labelled)
        return {column: reader.read(column) for column in columns_of([expression])}, [len(part) for part in parts]


@dataclass(frozen=True)
class PartitionedSample(Sample):
    """Its own arrays are the pilot's: a few rows of each partition, with every level that occurs anywhere."""

    frame: Any = None
    roles: Roles = Roles()  # noqa: RUF009
    survey: Survey = Survey()  # noqa: RUF009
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
        return _Reading(self.model, self.roles, self.survey).gathered(self.frame, expression)[0]

    def blocks(self, build: Callable[[Sample], list[T]], jobs: int | None) -> Blocks[T]:
        reading = _Reading(self.model, self.roles, self.survey)
        coding = self.coding

        def make(part: pd.DataFrame) -> list[T]:
            selection, rows, _ = reading.select(part)
            if not len(rows):
                return []
            sample = selection.sample(rows)
            return build(sample if coding is None else sample.with_arms(coding))

        return PartitionedBlocks(self.frame, make, self.roles.clusters[0] if self.roles.clusters else None)


def read_partitioned(frame: Any, first: Selection, rebind: Callable[[Reader], Selection]) -> tuple[Sample, DroppedRows]:
    """`first` is the model bound to the empty frame, which tells the columns to read."""
    roles = first.roles
    empty = first.reader.frame
    scope = first.reader.scope
    columns = columns_of([*first.essential, *first.model.factors])
    names = {column.name for column in columns} | roles.names
    frame = frame[[name for name in frame.columns if name in names]]
    survey = Survey.of(frame, empty, columns)
    reading = _Reading(rebind(survey.reader(empty, scope, Log())).model, roles, survey)
    pilots, ledgers, logs = zip(*on_partitions(frame, lambda part: _pilot(part, reading)))
    ledger = functools.reduce(operator.add, ledgers)
    losses = ledger.check(roles.missing)
    pilot = pd.concat([part for part in pilots if len(part)]).reindex(columns=empty.columns)  # other outcomes bind too
    selection = rebind(survey.reader(pilot, scope, Log()))
    _check_row_wise(frame, selection, replace(reading, model=selection.model))
    sample = selection.sample(np.arange(len(pilot)))
    check_categories(sample.model.all_terms, sample.table, ledger.rows)
    for notice in (*losses, *_joined(logs, selection.reader.log)):
        first.reader.log.tell(notice)
    own = {field.name: getattr(sample, field.name) for field in fields(sample)}
    largest = max(part.rows for part in ledgers)
    return PartitionedSample(**own, frame=frame, roles=roles, survey=survey, largest=largest), ledger


def _joined(partitions: Iterable[Log], pilot: Log) -> list[Notice]:
    """Each kind of notice once for each subject. The pilot adds what only shows across partitions."""
    joined: dict[Hashable, Notice] = {}
    for log in partitions:
        for notice in log.notices:
            earlier = joined.get(key := (type(notice), notice.subject))
            if isinstance(earlier, ColumnCaution) and isinstance(notice, ColumnCaution):
                joined[key] = earlier.joined(notice)
            else:
                joined.setdefault(key, notice)
    for notice in pilot.notices:
        joined.setdefault((type(notice), notice.subject), notice)
    return list(joined.values())


def _check_row_wise(frame: Any, pilot: Selection, reading: _Reading) -> None:
    """Refuse an expression whose value on a partition is not its value on the whole frame.

    A few rows cannot prove that it is, so one whose syntax does not show it is tried on all of them.
    """
    clusters = reading.roles.clusters
    frames = [frame, frame.shuffle(on=clusters[0])] if clusters else [frame]
    # The outcome and the treatment keep no state: each partition would learn its own.
    with_state = [(one, False) for one in pilot.essential] + [(one, True) for one in pilot.model.factors]
    for expression, keeps_state in with_state:
        if expression.is_elementwise and (keeps_state or not expression.stateful_calls):
            continue
        table = pilot.table([expression], np.arange(pilot.size))
        # The pilot refuses most, and spares the memory that the columns would take.
        if _fails_on_pilot(expression, table, keeps_state) or not all(
            _agrees_on_partitions(expression, *reading.gathered(one, expression), keeps_state) for one in frames
        ):
            raise FormulaError(
                f"{expression.label} mixes each row with other rows, so it cannot be evaluated one Dask partition at a "
                "time. Write its constants out as numbers, or make it a column first with data.assign()."
            )


def _learnt(expression: Expression, table: Table, keeps_state: bool) -> tuple[Values, State | None]:
    state = expression.new_state() if keeps_state else None
    return expression.evaluate(table, state), state


def _fails_on_pilot(expression: Expression, table: Table, keeps_state: bool) -> bool:
    try:
        return not expression.is_row_wise(table, _learnt(expression, table, keeps_state)[1])
    except GRRError:
        return False  # all the rows will tell whether the error is real


def _agrees_on_partitions(expression: Expression, table: Table, sizes: list[int], keeps_state: bool) -> bool:
    whole, state = _learnt(expression, table, keeps_state)
    partitions = np.split(np.arange(len(whole)), np.cumsum(sizes)[:-1])
    return expression.agrees_on(partitions, table, state, whole) and expression.is_row_wise(table, state)


def _pilot(part: pd.DataFrame, reading: _Reading) -> tuple[pd.DataFrame, DroppedRows, Log]:
    selection, rows, ledger = reading.select(part)
    ledger.by_arm = selection.losses_by_arm(rows) if len(part) else {}
    if not len(rows):
        return part.iloc[:0], ledger, selection.reader.log
    expressions = [*selection.essential, *reading.model.factors]
    table = selection.table(expressions, rows)
    chosen = [np.linspace(0, len(rows) - 1, PILOT_ROWS).astype(np.intp), *map(_telling_rows, table.values())]
    for expression in expressions:
        is_treatment = expression is reading.model.treatment
        if expression.stateful_calls or (expression.code is None and not is_treatment):
            continue
        # One that may mix rows can fail on a partition alone. It is tried on all the rows later.
        with contextlib.nullcontext() if expression.is_elementwise else contextlib.suppress(GRRError):
            values = expression.evaluate(table)
            chosen.append(_telling_rows(values))
            if is_treatment and is_numeric(values) and values.ndim == 1:
                chosen.append(np.unique(values, return_index=True)[1][:PILOT_ROWS])
    return selection.reader.frame.iloc[rows[np.unique(np.concatenate(chosen))]], ledger, selection.reader.log


def _telling_rows(values: Values) -> Array:
    """A row of each level, or those of the least and the greatest value and of a gap."""
    if is_categorical(values):
        return np.unique(values.codes, return_index=True)[1][: MAX_LEVELS + 1]
    if not is_numeric(values) or values.ndim != 1:
        return np.zeros(0, dtype=np.intp)
    missing = np.isnan(values)
    return np.array(
        [missing.argmax(), np.where(missing, np.inf, values).argmin(), np.where(missing, -np.inf, values).argmax()]
    )
