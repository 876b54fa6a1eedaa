"""What the columns of a Dask frame hold, decided once from all its partitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..core.errors import DataError, listed
from ..core.limits import MAX_LEVELS
from ..core.notices import Log
from ..core.partitions import on_partitions
from .columns import is_categorical, read_values
from .lookup import get_column
from .reader import Column, Reader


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
