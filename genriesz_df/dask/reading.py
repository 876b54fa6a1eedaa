"""How a Dask frame's partitions are read alike: its columns, its groups and its terms, settled once for all."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import MAX_LEVELS, DataError, FormulaError, GRRError, listed
from ..core.matrices import Array
from ..core.notices import Log
from ..core.passes import once_per_partition
from ..data.formula.expressions import Expression, State
from ..data.formula.model import Model, columns_of
from ..data.frames.columns import Values, is_categorical, read_numbers, read_values
from ..data.frames.reader import Column, Reader, Table, get_column
from ..data.frames.rows import DroppedRows
from ..data.samples.sample import Levels, Sample
from ..data.samples.selection import Roles, Selection
from .partitions import Watch, on_partitions
from .shuffles import hashes, with_whole_groups

# What the columns of a Dask frame hold, decided once from all its partitions.


@dataclass(frozen=True)
class Survey:
    """`labelled` names the columns of text that hold categories. `categories` has each categorical's levels."""

    labelled: frozenset[str] = frozenset()
    categories: dict[str, pd.CategoricalDtype] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: Any, empty: pd.DataFrame, columns: Sequence[Column]) -> Survey:
        """`empty` has the frame's dtypes. A frame of numbers and dates needs no pass."""
        questions = Questions.of(empty, columns)
        return questions.settled(on_partitions(frame, questions.look)) if questions else cls()

    def reader(self, part: pd.DataFrame, scope: Mapping[str, Any], log: Log) -> Reader:
        """A reader of some rows, which reads each column as it would be read in the whole frame."""
        part = part.copy(deep=False)
        for name, dtype in self.categories.items():
            if name in part:
                part[name] = part[name].astype("category").cat.set_categories(dtype.categories, ordered=dtype.ordered)
        return Reader(part, scope, log, self.labelled)


@dataclass(frozen=True)
class Questions:
    """The columns that no partition can read alone: the levels of the `categorical`, and what the `text` holds."""

    categorical: tuple[str, ...]
    text: tuple[str, ...]

    @classmethod
    def of(cls, empty: pd.DataFrame, columns: Sequence[Column]) -> Questions:
        dtypes = {column.name: get_column(empty, column.name).dtype for column in columns}
        categorical = [name for name in dtypes if isinstance(dtypes[name], pd.CategoricalDtype) and name in empty]
        undecided = [column.name for column in columns if not column.as_labels]
        text = [name for name in undecided if pd.api.types.is_string_dtype(dtypes[name]) and name not in categorical]
        return cls(tuple(categorical), tuple(text))

    def __bool__(self) -> bool:
        return bool(self.categorical or self.text)

    @property
    def likely(self) -> Survey:
        """Text mostly holds labels, and a partition's own levels mostly serve."""
        return Survey(frozenset(self.text))

    def look(self, part: pd.DataFrame) -> dict[str, Any]:
        levels = {name: part[name].astype("category").dtype for name in self.categorical}
        return levels | {name: _counted_values(get_column(part, name), name) for name in self.text}

    def settled(self, looks: Sequence[dict[str, Any]]) -> Survey:
        return Survey(
            frozenset(name for name in self.text if _holds_labels(name, [part[name] for part in looks])),
            {name: _common_levels(name, [part[name] for part in looks]) for name in self.categorical},
        )

    def with_own_levels(self, looks: Sequence[dict[str, Any]]) -> set[str]:
        """The categoricals whose levels are not the same in all partitions."""
        first = looks[0]
        return {
            name
            for name in self.categorical
            if not all(part[name].categories.equals(first[name].categories) for part in looks)
        }


def _counted_values(column: pd.Series, name: str) -> pd.Series:
    """The rows of each value. Too many values to be levels are checked here, and a part stands for them."""
    try:
        counts = column.value_counts(sort=False)
    except TypeError:
        read_values(column, name, Log())  # its error names the cells that are no values
        counts = column.astype(str).value_counts(sort=False)
    if len(counts) > MAX_LEVELS:
        read_values(column, name, Log())
    return counts.iloc[: MAX_LEVELS + 1]


def _holds_labels(name: str, counts: list[pd.Series]) -> bool:
    values = pd.Series([value for part in counts for value in part.index], dtype=object)
    rows = pd.Series([count for part in counts for count in part], dtype=float).to_numpy()
    return is_categorical(read_values(values, name, Log(), repeats=rows))


def _common_levels(name: str, dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """The longest list of levels if the others are parts of it, and else all the levels, sorted as pandas would."""
    longest = max(dtypes, key=lambda dtype: len(dtype.categories))
    places = [longest.categories.get_indexer(dtype.categories) for dtype in dtypes]
    if all((own >= 0).all() and (own[1:] > own[:-1]).all() for own in places):
        return longest
    levels = longest.categories.append([dtype.categories for dtype in dtypes if len(dtype.categories)]).unique()
    if any(dtype.ordered for dtype in dtypes):
        raise DataError(
            f"The partitions of {name!r} do not agree on the order of its levels ({listed(levels)}). Give them one, "
            f"with data[{name!r}].cat.set_categories([...])."
        )
    return pd.Categorical(levels).dtype


# The groups of `by=` in a Dask frame. A pass splits each partition once, however many groups there are.


def groups_of(selection: Selection, rows: Array) -> Levels:
    return Levels.of("by=", [selection.reader.labels(name)[rows] for name in selection.roles.by_columns])


@dataclass(frozen=True, eq=False)
class Groups:
    """`distinct` has a row for each group of the frame's complete `rows`. `select` reads a partition for them all."""

    distinct: Levels
    rows: int
    select: Callable[[pd.DataFrame], Selection]

    def split(self, part: pd.DataFrame) -> tuple[Selection, list[Array]]:
        """The partition's selection, and each group's complete rows."""
        selection = self.select(part)
        rows = selection.complete_rows()[0]
        if not len(rows):
            return selection, [rows] * self.distinct.count
        codes = groups_of(selection, rows).numbered_as(self.distinct).codes
        ends = np.cumsum(np.bincount(codes, minlength=self.distinct.count))
        return selection, np.split(rows[np.argsort(codes, kind="stable")], ends[:-1])


@dataclass(frozen=True)
class Group:
    among: Groups
    code: int

    def within(self, part: pd.DataFrame) -> tuple[Selection, Array]:
        selection, rows = once_per_partition(self.among, lambda: self.among.split(part))
        return selection, rows[self.code]


def count_unweighted_groups(frame: Any, name: str, weights: str) -> int:
    """The labels of a column whose rows all have a weight of zero."""

    def keys(part: pd.DataFrame) -> tuple[Array, Array]:
        reader = Reader(part, {}, Log())
        labels = reader.labels(name)
        is_zero = read_numbers(reader.series(weights), weights, Log()) == 0
        key = hashes(labels)
        return np.unique(key[labels.codes >= 0]), np.unique(key[(labels.codes >= 0) & ~is_zero])

    every, weighted = (np.concatenate(own) for own in zip(*on_partitions(frame, keys)))
    return len(np.setdiff1d(every, weighted))


# How one partition of a Dask frame is read, once the whole frame's types are settled.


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


# Whether a term can be evaluated one Dask partition at a time.


def check_row_wise(frame: Any, pilot: Selection, reading: Reading) -> None:
    """Refuse an expression whose value on a partition is not its value on the whole frame.

    A few rows cannot prove that it is, so one whose syntax does not show it is tried on all of them.
    """
    clusters = reading.roles.clusters
    frames = [frame, with_whole_groups(frame, clusters[0])] if clusters else [frame]
    # The outcome, the treatment and the fixed effects keep no state: each partition would learn its own.
    stateless = [*pilot.essential, *pilot.roles.expressions, *pilot.model.level_factors]
    with_state = [(one, False) for one in stateless] + [(one, True) for one in pilot.model.factors]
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
