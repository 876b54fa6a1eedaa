"""The standard deviations that go with a balance table's means."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.matrices import Array
from ...record.balance import balance_moments
from ...record.record import Record
from ...record.target_balance import facing_target
from ...samples.moments import Moments


def standard_deviations(record: Record, terms: str | Sequence[str] | None, data: Any) -> pd.DataFrame:
    """With the rows of `balance(terms, data)`, and the names of its columns of means."""
    parts = []
    for fit, sets in zip(record.fits, balance_moments(record, terms, data)):
        population = -1 if fit.target.unobserved else fit.target.population
        for _, treated, control in fit.comparisons():
            for moments in sets:
                before = _by_arm(facing_target(fit.target, moments.before, moments.before))
                after = _by_arm(facing_target(fit.target, moments.before, moments.after))
                columns = {"mean_target": _overall(moments.before) if population is None else before[population]}
                for when, spreads in (("before", before), ("after", after)):
                    columns |= {f"mean_treated_{when}": spreads[treated], f"mean_control_{when}": spreads[control]}
                parts.append(pd.DataFrame(columns).iloc[moments.shown])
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
