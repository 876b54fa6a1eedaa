"""Terms as plain columns to describe, each known on its own rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.errors import DataError
from ..core.matrices import Array, dense
from ..formula.encoding import Encoding, Term, check_categories
from .selection import Selection


def term_columns(selection: Selection, terms: Sequence[Term], rows: Array) -> dict[str, Array]:
    """Each column's values on `rows`, by its name, with NaN where it is missing. Every level has a column."""
    columns: dict[str, Array] = {}
    for term in terms:
        is_known = ~selection.any_of(selection.gaps_in(term.factors))[rows]
        count = int(is_known.sum())
        if not count:
            raise DataError(f"The term {term.label} is missing on every row that can be used. Leave it out.")
        table = selection.table(term.factors, rows[is_known])
        check_categories([term], table, count)
        encoding = Encoding.fit([term], lambda _, table=table: table, count)  # type: ignore[misc]
        values = np.full((len(rows), len(encoding.columns.names)), np.nan, order="F")
        values[is_known] = dense(encoding.evaluate(table, np.arange(count)))
        columns |= zip(encoding.columns.names[1:], values.T[1:])
    return columns
