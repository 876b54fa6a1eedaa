"""The standard deviations that go with a balance table's means."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.matrices import Array
from ...engine.review import weighted_moments
from ...samples.moments import Moments
from ...results.balance import _comparisons, _moments_of_terms, _reader
from ...results.record import Record


def standard_deviations(record: Record, terms: str | Sequence[str] | None, data: Any) -> pd.DataFrame:
    """With the rows of `balance(terms, data)`, and the names of its columns of means."""
    reader, parts = None if terms is None else _reader(record, data), []
    for piece in record.study.pieces:
        population = piece.fit.target.population
        if reader is None or terms is None:
            pairs = [(piece.cell.moments, weighted_moments(piece.cell, piece.fit))]
        else:
            text = terms if isinstance(terms, str) else " + ".join(terms)
            pairs = [(before, after) for _, before, after in _moments_of_terms(record, piece, reader, text)]
        for _, treated, control in _comparisons(piece):
            for before, after in pairs:
                columns = {"mean_target": _overall(before) if population is None else _by_arm(before)[population]}
                for when, spreads in (("before", _by_arm(before)), ("after", _by_arm(after))):
                    columns |= {f"mean_treated_{when}": spreads[treated], f"mean_control_{when}": spreads[control]}
                part = pd.DataFrame(columns).iloc[1:]
                parts.append(part[piece.cell.covariates[1:]] if reader is None else part)
    return pd.concat(parts)


def _by_arm(moments: Moments) -> Array:
    return _root(moments.scatter, (moments.weight - moments.squared_weight / moments.weight)[:, None])


def _overall(moments: Moments) -> Array:
    total = moments.total
    return _root(moments.overall_variance * total, total - moments.squared_weight.sum() / total)


def _root(scatter: Array, freedom: Any) -> Array:
    """NaN for an arm of one row, and where negative weights make the variance negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.where(freedom > 0, scatter / freedom, np.nan))
