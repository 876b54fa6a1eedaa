"""The statistics that stand below an estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError, choose, counted
from ...core.matrices import Array
from ...record.combination import combined
from ...record.holders import OutcomeFamily, RecordHolder, record_of
from ...record.joint_tests import adjusted_p_values
from ...record.record import Record
from .entries import as_list
from .fit_column import FitColumn
from .grid import TableCell
from .notes import numbered
from .numbers import Decimals, interval, number

_PLAIN = {"se": "standard errors", "ci": "{level:g}% confidence intervals", "t": "test statistics", "p": "p-values"}
_ADJUSTED = {
    "holm": "Holm p-values",
    "romano_wolf": "Romano–Wolf p-values",
    "fdr_bh": "Benjamini–Hochberg q-values",
    "fdr_by": "Benjamini–Yekutieli q-values",
}
_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces", "<>": "angle brackets"}
# The defaults of adjusted_pvalues, so that the table prints what that returns.
_REPS = 1999
_SEED = 0


def read_show(show: Any) -> dict[str, str]:
    """Each statistic with its brackets, no two of which are alike."""
    kinds = list(dict.fromkeys(choose("show", kind, _PLAIN | _ADJUSTED) for kind in as_list(show or None)))
    if len(kinds) > len(_BRACKETS):
        raise GRRError(
            f"show= has {len(kinds)} statistics, and brackets can tell {len(_BRACKETS)} apart. Ask for fewer."
        )
    free = (brackets for brackets in _BRACKETS if brackets != "[]" or "ci" not in kinds)
    return {kind: "[]" if kind == "ci" else next(free) for kind in kinds}


def with_adjusted(
    columns: Sequence[FitColumn], fits: Sequence[Any], results: Any, below: Mapping[str, str]
) -> list[FitColumn]:
    """The columns with the adjusted p-values that `below` asks for. All our effects are one family, hidden ones too."""
    records = {place: record_of(fits[place]) for place in _family(columns, fits)}
    adjusted = list(columns)
    for method in (kind for kind in below if kind in _ADJUSTED):
        if not records:
            raise GRRError(f"show={method!r} adjusts effects of genriesz_df, and this table has none. Use show='p'.")
        values = _adjusted(list(records.values()), method, isinstance(results, OutcomeFamily))
        ends = np.cumsum([len(columns[place].terms) for place in records])
        by_place = dict(zip(records, np.split(values, ends[:-1])))
        adjusted = [
            replace(column, terms=column.terms.assign(**{method: by_place.get(place, np.nan)}))
            for place, column in enumerate(adjusted)
        ]
    return adjusted


def _family(columns: Sequence[FitColumn], fits: Sequence[Any]) -> list[int]:
    return [place for place, fit in enumerate(fits) if isinstance(fit, RecordHolder) and not columns[place].holds_means]


def _adjusted(records: list[Record], method: str, share_a_call: bool) -> Array:
    if method == "romano_wolf" and len(records) > 1 and not share_a_call:
        try:
            records = [combined({numbered([place]): record for place, record in enumerate(records)}, None)]
        except GRRError as error:
            raise GRRError(
                "show='romano_wolf' needs the columns' joint covariance, so they must be results that grr.combine "
                "takes: on one frame, with one kind of standard error. Use show='holm', which needs only p-values."
            ) from error
    return adjusted_p_values(records, method, _REPS, _SEED)


def stack(
    term: pd.Series, decimals: Decimals, marks: Sequence[tuple[float, str]], below: Mapping[str, str]
) -> list[TableCell]:
    """An estimate with its stars, and then what stands below it."""
    symbol = next((symbol for level, symbol in reversed(marks) if term["p"] < level), "")
    return [
        number(term["estimate"], decimals, symbol),
        *(
            interval(term["low"], term["high"], decimals)
            if kind == "ci"
            else number(term[kind], {"se": decimals, "t": 2}.get(kind, 3), brackets=brackets)
            for kind, brackets in below.items()
        ),
    ]


def uncertainty_note(below: Mapping[str, str], alpha: float, kinds: str) -> str:
    if kinds and list(below) == ["se"]:
        return f"Standard errors, in parentheses, are {kinds}."
    text = ", ".join(
        f"{(_PLAIN | _ADJUSTED)[kind].format(level=100 * (1 - alpha))} in {_BRACKETS[brackets]}"
        for kind, brackets in below.items()
    )
    sentences = [
        text if text.startswith("p-") else text[:1].upper() + text[1:],
        kinds and f"Standard errors are {kinds}",
    ]
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def family_note(columns: Sequence[FitColumn], fits: Sequence[Any], below: Mapping[str, str], has_stars: bool) -> str:
    if not set(below) & set(_ADJUSTED):
        return ""
    places = _family(columns, fits)
    effects = counted(sum(len(columns[place].terms) for place in places), "effect")
    where = f" in {numbered(places)}" * (len(places) < len(fits))
    return f"The adjustment for multiple testing covers {effects}{where}{'; stars are unadjusted' * has_stars}."
