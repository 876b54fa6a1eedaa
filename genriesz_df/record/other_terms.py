"""The balance of terms that were not in the formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import messages
from ..core.blocks import concatenate, take
from ..core.errors import DataError, GRRError
from ..core.matrices import Array
from ..core.notices import Log, issue
from ..formula.encoding import Encoding, Term, check_categories
from ..formula.model import Model, bind_terms
from ..formula.parts import mask_terms
from ..frames.caller import callers_scope
from ..frames.reader import Reader
from ..functionals import Target
from ..samples.moments import Moments
from ..samples.selection import Roles, Selection
from .fit import Fit
from .record import Record
from .rows import WeightedRows


@dataclass(frozen=True)
class TermMoments:
    """Some columns, before and after weighting. `shown` holds the places of those that a table lists."""

    names: Sequence[str]
    before: Moments
    after: Moments
    shown: Array


def moments_of_terms(record: Record, text: str, data: Any) -> list[list[TermMoments]]:
    """For each fit, each term on the rows where it is not missing."""
    record.require_rows("balance(terms=)")
    row_map = record.row_map
    if row_map is None:
        raise GRRError("A Dask frame does not support balance(terms=). Put the terms in the formula.")
    if row_map.appended:
        raise GRRError("A result keeps no copy of target=, so it has no balance(terms=). Put the terms in the formula.")
    reader = Reader(row_map.verified(data, "to evaluate other terms"), callers_scope(), Log())
    terms = bind_terms(mask_terms(text, reader.names), reader, row_map.checksums)
    if not terms:
        raise GRRError(f"terms={text!r} holds no term. Name columns, as in 'x1 + I(x1**2)'.")
    found = []
    for fit in record.fits:
        rows = _sorted_by_side(fit)
        frame_rows = row_map.rows_of(rows.position, fit.period)
        found.append([_moments(term, reader, rows, frame_rows, fit.target) for term in terms])
    for notice in reader.log.cautions:
        issue(notice)
    return found


def _sorted_by_side(fit: Fit) -> WeightedRows:
    rows = concatenate([replace(block, columns=None) for block in fit.held_rows()])
    return take(rows, np.argsort(rows.side, kind="stable"))


def _moments(term: Term, reader: Reader, rows: WeightedRows, frame_rows: Array, target: Target) -> TermMoments:
    sides = target.sides
    selection = Selection(reader, Model((), term.factors[0], (term,)), Roles())
    known = ~selection.any_of(selection.gaps_in(term.factors))[frame_rows]
    own = take(rows, np.flatnonzero(known))
    if len(np.unique(own.side[target.with_outcome(own)])) < target.weighted_sides:
        raise DataError(f"{term.label} is missing on all the rows of an arm, so it has no balance. Leave it out.")
    if not known.all():
        reader.log.tell(messages.balance_of_known_rows(term.label, int(np.count_nonzero(~known))))
    ordered = np.sort(frame_rows[known])
    table = selection.table(term.factors, ordered)
    check_categories([term], table, len(own))
    encoding = Encoding.fit([term], lambda factor: table, len(own))
    matrix = encoding.evaluate(table, np.searchsorted(ordered, frame_rows[known]))
    return TermMoments(
        names=encoding.columns.names,
        before=Moments.of(own, matrix, sides),
        after=Moments.of(own, matrix, sides, own.weight * own.omega),
        shown=np.arange(1, matrix.shape[1]),
    )
