"""The user's own entries, each put under the column that it belongs to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ...core.errors import GRRError, listed
from .fit_column import FitColumn
from .grid import Row, words
from .numbers import cells_of

_BY_ORDER = "Give a list in the columns' order"


def as_list(value: Any) -> list[Any]:
    return (
        [] if value is None else [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    )


def _is_labelled(entries: Any) -> bool:
    if not isinstance(entries, pd.Series):
        return isinstance(entries, Mapping)
    index = entries.index
    return not (index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index))))


def one_for_each(what: str, entries: Any, columns: int) -> list[Any]:
    """Entries by position. Labels are never dropped, since their order need not be the columns'."""
    if _is_labelled(entries) or isinstance(entries, (set, frozenset, pd.DataFrame)):
        raise GRRError(f"{what} cannot take this {type(entries).__name__} by position. {_BY_ORDER}.")
    values = as_list(entries)
    if len(values) != columns:
        raise GRRError(f"{what} must have an entry for each column, and has {len(values)} for {columns}.")
    return values


def own_rows(
    rows: Mapping[str, Any] | None, fits: Sequence[Any], columns: Sequence[FitColumn], namings: Sequence[Sequence[Any]]
) -> list[Row]:
    """Each of `namings` is a way to call the columns: by title, by outcome, and so on."""
    if rows is not None and not isinstance(rows, Mapping):
        raise GRRError("rows= must map each row's label to its entries, such as {'Controls': ['No', 'Yes']}.")
    made: list[Row] = []
    for label, entries in (rows or {}).items():
        if callable(entries):
            values = [entries(fit) for fit in fits]
        elif _is_labelled(entries):
            values = _aligned(f"The row {label!r}", entries, columns, namings)
        elif isinstance(entries, str) or not isinstance(entries, Iterable):
            values = [entries] * len(fits)
        else:
            values = one_for_each(f"The row {label!r}", entries, len(fits))
        made.append([words(label), *cells_of(values)])
    return made


def _aligned(what: str, entries: Any, columns: Sequence[FitColumn], namings: Sequence[Sequence[Any]]) -> list[Any]:
    """By the labels' first level. Entries for columns that the table lacks are not used."""
    keys, values = zip(*entries.items()) if len(entries) else ((), ())
    labels = [str(key[0] if isinstance(key, tuple) else key) for key in keys]
    ways = [[str(name) for name in naming] for naming in namings if all(name is not None for name in naming)]
    effects = [column.terms.index[0] for column in columns if len(column.terms) == 1]
    ways += [effects] if len(set(effects)) == len(columns) else []
    fitting = [way for way in ways if set(way) <= set(labels)]
    way_out = f"{_BY_ORDER}, or a function of the fit."
    if not fitting:
        lacking = min((sorted(set(way) - set(labels)) for way in ways), key=len)
        raise GRRError(
            f"{what} is matched to the columns by their titles or outcomes, and has nothing for {listed(lacking)}: its "
            f"labels are {listed(labels) or 'none'}. Label every column's entry, with None for a blank. {way_out}"
        )
    names = fitting[0]
    if any(way != names for way in fitting):
        raise GRRError(
            f"{what} has labels that fit the columns in two ways, such as by title and by outcome. {way_out}"
        )
    for name, column in zip(names, columns):
        if labels.count(name) > 1:
            raise GRRError(f"{what} has {labels.count(name)} entries for {name!r}, and a cell holds one. {way_out}")
        key = keys[labels.index(name)]
        # An entry under (outcome, term) is about one estimate, and not about every fit of that outcome.
        is_of_other_term = list(getattr(getattr(entries, "index", None), "names", [None]))[-1] == "term" and (
            isinstance(key, tuple) and key[-1] not in column.terms.index
        )
        if isinstance(key, tuple) and (names.count(name) > 1 or is_of_other_term):
            raise GRRError(f"{what} has an entry for {key!r}, which does not single out one column. {way_out}")
    return [values[labels.index(name)] for name in names]
