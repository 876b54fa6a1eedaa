"""Balance tables: means, standardised differences and variance ratios, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import GRRError, choose
from ..functionals import Target
from .fit import Fit
from .other_terms import TermMoments, moments_of_terms
from .record import Record
from .target_balance import facing_target, target_table


def balance_frame(
    record: Record, terms: str | Sequence[str] | None = None, data: Any = None, binary: str = "std"
) -> pd.DataFrame:
    """By term; with several groups, cells or arms, by comparison and term."""
    if record.is_combination:
        record.require_own_effects("balance()")
    raw_binary = choose("binary", binary, ("std", "raw")) == "raw"
    tables = {}
    if record.fits[0].target.arms:
        for fit, sets in zip(record.fits, balance_moments(record, terms, data)):
            for label, treated, control in fit.comparisons():
                parts = [_arms_table(moments, fit.target, treated, control, raw_binary) for moments in sets]
                table = parts[0] if len(parts) == 1 else pd.concat(parts)
                if not fit.has_weights:  # its rows' equal weights balance nothing
                    table[[name for name in table if name.endswith("_after")]] = np.nan
                tables[", ".join(filter(None, (label, fit.title)))] = table
    elif terms is None:
        tables = {fit.title: _functional_table(fit) for fit in record.fits}
    else:
        raise GRRError("terms= compares arms, and this estimand has none. Add the terms to the formula instead.")
    if len(tables) == 1:
        return next(iter(tables.values()))
    return pd.concat(tables, names=["comparison", "term"])


def balance_moments(record: Record, terms: str | Sequence[str] | None, data: Any) -> list[list[TermMoments]]:
    """For each fit, the moments of the formula's columns, or of each of the other `terms`."""
    if terms is not None:
        return moments_of_terms(record, terms if isinstance(terms, str) else " + ".join(terms), data)
    return [[_own_moments(fit)] for fit in record.fits]


def largest_smd(record: Record, when: str) -> float:
    """'before' or 'after' weighting. NaN where there are no arms or no terms."""
    sizes = []
    for fit in record.fits if record.description.arms else ():
        own = _own_moments(fit)
        mean = facing_target(fit.target, own.before, getattr(own, when)).mean
        scale = fit.target.smd_scale(own.before)
        sizes += [((mean[one] - mean[other]) / scale)[own.shown] for _, one, other in fit.comparisons()]
    return float(pd.Series(np.concatenate(sizes or [[]])).abs().max())


def _own_moments(fit: Fit) -> TermMoments:
    columns = fit.columns
    assert columns.after is not None
    return TermMoments(columns.names, columns.before, columns.after.value, np.flatnonzero(columns.is_covariate)[1:])


def _arms_table(terms: TermMoments, target: Target, treated: int, control: int, raw_binary: bool) -> pd.DataFrame:
    if target.unobserved:
        return target_table(target, terms.before, terms.after, treated, raw_binary, terms.names).iloc[terms.shown]
    before = terms.before
    binary = before.is_binary
    scale = np.where(binary & raw_binary, 1.0, before.smd_scale(target.population))
    table = {"mean_target": before.overall_mean if target.population is None else before.mean[target.population]}
    for when, moments in (("before", before), ("after", terms.after)):
        variances = moments.variances(binary)
        varies = (variances[control] > 1e-20 * before.overall_variance) & ~before.is_constant
        ratio = np.full(len(terms.names), np.nan)
        np.divide(variances[treated], variances[control], out=ratio, where=varies & (variances[treated] >= 0))
        table |= {
            f"mean_treated_{when}": moments.mean[treated],
            f"mean_control_{when}": moments.mean[control],
            f"smd_{when}": (moments.mean[treated] - moments.mean[control]) / scale,
            f"var_ratio_{when}": ratio,
        }
    index = pd.Index([terms.names[place] for place in terms.shown], name="term")
    return pd.DataFrame({name: values[terms.shown] for name, values in table.items()}, index=index)


def _functional_table(fit: Fit) -> pd.DataFrame:
    """What m asks of each column against what the weights give, and their gap in standard deviations."""
    columns = fit.columns
    supply = None if columns.supply is None else columns.supply.value
    if supply is None:
        raise GRRError("With a basis fitted on the whole sample, the balance is that of its features: see diagnostics.")
    asked, given = supply
    spread = np.where(columns.before.is_constant, np.inf, np.sqrt(columns.before.overall_variance))
    table = {"mean_target": asked, "mean_weighted": given, "imbalance": (given - asked) / spread}
    return pd.DataFrame(table, index=pd.Index(columns.names, name="term")).iloc[1:]
