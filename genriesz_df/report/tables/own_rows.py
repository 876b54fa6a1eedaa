"""The user's own rows, with each entry under the column that it belongs to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ...core.errors import GRRError, listed
from .entries import BY_ORDER, is_labelled, one_for_each
from .fit_column import FitColumn
from .grid import Row, TableCell, words
from .numbers import cells_of
from .rows import TermRow


def own_rows(
    rows: Mapping[str, Any] | None,
    fits: Sequence[Any],
    columns: Sequence[FitColumn],
    namings: Sequence[Sequence[Any]],
    term_rows: Sequence[TermRow],
) -> list[Row]:
    """Each of `namings` is a way to call the columns: by title, by outcome, and so on."""
    if rows is not None and not isinstance(rows, Mapping):
        raise GRRError("rows= must map each row's label to its entries, such as {'Controls': ['No', 'Yes']}.")
    has_several_effects = any(len(column.terms) > 1 for column in columns if column.treatment)
    made: list[Row] = []
    for label, entries in (rows or {}).items():
        if _is_by_term(entries) and has_several_effects:
            made += _for_each_term(label, entries, columns, term_rows)
            continue
        if callable(entries):
            values = [entries(fit) for fit in fits]
        elif is_labelled(entries):
            values = _aligned(f"The row {label!r}", entries, columns, namings)
        elif isinstance(entries, str) or not isinstance(entries, Iterable):
            values = [entries] * len(fits)
        else:
            values = one_for_each(f"The row {label!r}", entries, len(fits))
        made.append([words(label), *cells_of(values)])
    return made


def _is_by_term(entries: Any) -> bool:
    """As adjusted p-values and randomisation tests are: by term, or by outcome and term."""
    if not isinstance(entries, pd.Series):
        return False
    return list(entries.index.names) in (["term"], ["outcome", "term"]) and len(entries.index.unique("term")) > 1


def _for_each_term(
    label: str,
    entries: pd.Series,
    columns: Sequence[FitColumn],
    term_rows: Sequence[TermRow],
) -> list[Row]:
    """A row for each of the table's terms that has entries."""
    has_outcomes = entries.index.nlevels > 1
    cells = dict(zip(entries.index, cells_of(entries.tolist())))  # at once, so that they share their digits
    made: list[Row] = []
    for row in term_rows:
        keys = {place: (columns[place].outcome, term) if has_outcomes else term for place, term in row.terms.items()}
        keys = {place: key for place, key in keys.items() if key in cells}
        if len(set(keys.values())) < len(keys) or not entries.index.is_unique:
            raise GRRError(
                f"The row {label!r} is matched by outcome and term, which does not single out one column. Give a row "
                f"for each term. {BY_ORDER}, or a function of the fit."
            )
        if keys:
            own = [cells[keys[place]] if place in keys else TableCell() for place in range(len(columns))]
            made.append([words(f"{label}: {row.label}"), *own])
    if not made:
        raise GRRError(f"The row {label!r} has no entry for any of the table's terms. {BY_ORDER}.")
    return made


def _aligned(what: str, entries: Any, columns: Sequence[FitColumn], namings: Sequence[Sequence[Any]]) -> list[Any]:
    """By the labels' first level. Entries for columns that the table lacks are not used."""
    keys, values = zip(*entries.items()) if len(entries) else ((), ())
    labels = [str(key[0] if isinstance(key, tuple) else key) for key in keys]
    ways = [[str(name) for name in naming] for naming in namings if all(name is not None for name in naming)]
    effects = [column.terms.index[0] for column in columns if len(column.terms) == 1]
    ways += [effects] if len(set(effects)) == len(columns) else []
    fitting = [way for way in ways if set(way) <= set(labels)]
    way_out = f"{BY_ORDER}, or a function of the fit."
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
