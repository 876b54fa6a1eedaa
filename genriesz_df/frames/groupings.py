"""The groups that `by=` makes of one column, or of several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, GRRError
from ..core.matrices import Array
from .reader import Reader

_COMBINED = "by="


@dataclass(frozen=True)
class Grouping:
    """Names in a reader. `name` has a level for each group, in the order of `columns`, whose `titles` people see."""

    name: str
    columns: tuple[str, ...]
    titles: tuple[str, ...]

    @classmethod
    def read(cls, reader: Reader, given: Any) -> Grouping:
        keys = group_keys(given, reader)
        if len(keys) == 1:
            name = reader.name_of("by", keys[0])
            return cls(name, (name,), (name.rstrip("="),))
        columns = tuple(reader.name_of(f"by{place}", key) for place, key in enumerate(keys, start=1))
        named = [getattr(key, "name", key) for key in keys]
        titles = [name if isinstance(name, str) and name else column[:-1] for name, column in zip(named, columns)]
        if repeated := [title for title in titles if titles.count(title) > 1]:
            raise GRRError(f"by= holds {repeated[0]!r} twice. List each column once, or give a Series another name.")
        combine_columns(reader, columns)
        return cls(_COMBINED, columns, tuple(titles))

    def labels(self, reader: Reader) -> pd.Categorical:
        """Each row's group, such as 'sex=f, region=west', with the codes of `name`. Any frame's reader will do."""
        columns = [reader.labels(column) for column in self.columns]
        if len(columns) == 1:
            codes = columns[0].codes
            levels = [columns[0].categories]
        else:
            codes = _combined_codes(reader, self.columns)
            distinct, first_rows = np.unique(codes, return_index=True)
            levels = [column.categories[column.codes[first_rows[distinct >= 0]]] for column in columns]
        settings = [[f"{title}={level}" for level in own.array] for title, own in zip(self.titles, levels)]
        names = pd.Index([", ".join(parts) for parts in zip(*settings)], dtype=object)
        if not names.is_unique:
            raise DataError(f"Two groups of by= would both be named {names[names.duplicated()][0]}. Recode one.")
        return pd.Categorical.from_codes(codes, names)


def combine_columns(reader: Reader, columns: tuple[str, ...]) -> None:
    """Give the reader one column for the groups that several make, unless it has it."""
    if len(columns) > 1 and _COMBINED not in reader.outside:
        codes = _combined_codes(reader, columns)
        reader.outside[_COMBINED] = pd.Series(pd.arrays.IntegerArray(codes, codes < 0), index=reader.frame.index)


def group_keys(given: Any, reader: Reader) -> list[Any]:
    """The names or arrays that `by=` holds. A list with a value for each row is one array."""
    if not isinstance(given, (list, tuple, pd.Index)):
        return [given]
    if len(given) == 0:
        raise GRRError("by= is an empty list. Name some columns, or leave it out.")
    if len(given) == len(reader.frame):
        are_names = all(isinstance(key, str) and key in reader.names for key in given) and len(set(given)) == len(given)
        return list(given) if are_names else [given]
    # A long list of text that names no column is an array of the wrong length, and is refused as that.
    has_keys = any(key in reader.names if isinstance(key, str) else pd.api.types.is_list_like(key) for key in given)
    are_keys = all(isinstance(key, str) or pd.api.types.is_list_like(key) for key in given)
    return list(given) if are_keys and (has_keys or len(given) <= 5) else [given]


def _combined_codes(reader: Reader, columns: tuple[str, ...]) -> Array:
    """From 0, for the combinations that occur; -1 where any column is missing."""
    labels = [reader.labels(name) for name in columns]
    is_known = np.logical_and.reduce([own.codes >= 0 for own in labels])
    known = np.zeros(np.count_nonzero(is_known), dtype=np.int64)
    for own in labels:
        # Renumbered each time, so that many columns cannot overflow.
        known = pd.factorize(known * len(own.categories) + own.codes[is_known], sort=True)[0]
    codes = np.full(len(is_known), -1, dtype=np.int64)
    codes[is_known] = known
    return codes
