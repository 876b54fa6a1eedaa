"""missing='indicator': rows that lack a covariate stay in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import DataError
from ..core.matrices import Array
from ..frames.columns import gaps, is_categorical, is_numeric
from ..frames.reader import Column, Reader, Table
from .encoding import Term
from .expressions import Expression
from .model import Model, columns_of

MISSING_LEVEL = "(missing)"


def with_indicators(model: Model, table: Table, weight: Array, reader: Reader) -> tuple[Model, Table]:
    """Fill each covariate's gaps with its mean, beside a dummy, or with a level of their own."""
    table, dummies = dict(table), {}
    has_own_level = {name for factor in model.factors if factor.code is None for name in factor.names}
    needed = {name for factor in model.factors for name in factor.names - factor.optional}
    for column in columns_of(model.factors):
        values = table[column]
        missing = gaps(values)
        if missing is None or column.name not in needed:
            continue
        if missing.all() or not (is_categorical(values) or is_numeric(values)):
            raise DataError(
                f"missing='indicator' cannot fill {column.name!r}, which holds "
                f"{'no values' if missing.all() else 'dates'}. Leave it out, or convert it to numbers."
            )
        if is_categorical(values):
            levels = pd.Index([*values.categories, MISSING_LEVEL], dtype=object).unique()
            codes = np.where(missing, levels.get_loc(MISSING_LEVEL), values.codes)
            table[column] = pd.Categorical.from_codes(codes, levels, ordered=values.ordered)
        else:
            table[column] = np.where(missing, np.average(values[~missing], weights=weight[~missing]), values)
        # In a term such as I(g == 'a'), the new level would pass for any other.
        if is_numeric(values) or column.name not in has_own_level:
            dummy = Column(f"{column.name}[missing]")
            table[dummy] = missing.astype(float)
            dummies[column.name] = Expression(dummy.name, {"_": dummy})
        reader.log.tell(messages.filled_gaps(column.name, int(missing.sum()), is_categorical(values)))

    def extended(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        readers = {name: [term for term in terms if name in term.names] for name in dummies}
        return terms + tuple(Term((dummies[name],), all(t.shared for t in own)) for name, own in readers.items() if own)

    outcome_terms = None if model.outcome_terms is None else extended(model.outcome_terms)
    return replace(model, terms=extended(model.terms), outcome_terms=outcome_terms), table
