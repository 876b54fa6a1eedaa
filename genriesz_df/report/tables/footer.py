"""The rows below a regression table's estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...core.errors import choose
from .entries import as_list
from .fit_column import FitColumn
from .grid import TableCell, words
from .names import Labels
from .numbers import Decimals, confidence_set, number

# Each entry of footer= gives these facts a row, where any column has them.
FOOTER = {
    "estimand": {"estimand": "Estimand"},
    "estimator": {"estimator": "Estimator"},
    "generator": {"generator": "Generator"},
    "outcome_model": {"outcome_model": "Outcome model"},
    "fixed_effects": {"fixed_effects": "Fixed effects"},
    "sampling_weights": {"sampling_weights": "Sampling weights"},
    "control_mean": {"control_mean": "Control mean"},
    "nobs": {"nobs": "Observations", "observed": "Observations with an outcome", "units": "Units"},
    "treated": {"treated": "Treated", "treated_observed": "Treated with an outcome", "treated_units": "Treated units"},
    "clusters": {"clusters": "Clusters"},
    "ess": {
        "ess_treated": "Effective sample size, treated",
        "ess_control": "Effective sample size, control",
        "ess": "Effective sample size, total",
    },
    "smd": {"smd": "Largest SMD"},
    "first_stage": {"first_stage": "First stage", "first_stage_se": ""},
    "first_stage_f": {"first_stage_f": "First-stage F"},
    "anderson_rubin": {"anderson_rubin": "Anderson–Rubin set"},
    "cov_type": {"cov_type": "Standard errors"},
    "r2": {"r2": "R²"},
}
SHORT = "short"
_SHORT_ENTRIES = ("fixed_effects", "control_mean", "first_stage_f", "nobs", "clusters")
_ON_REQUEST = ("outcome_model", "first_stage", "anderson_rubin", "cov_type", "r2")
_DECIMALS = {"smd": 3, "r2": 3, "first_stage": 3, "first_stage_f": 1}


def _fact(name: str, value: Any, decimals: Decimals, labels: Labels) -> TableCell:
    if isinstance(value, list) and name == "fixed_effects":
        return words(", ".join(map(labels, value)))
    if isinstance(value, list):
        return number(value[0], 0) if len(value) == 1 else TableCell(" × ".join(f"{count:,}" for count in value))
    if name == "anderson_rubin" and value is not None:
        return confidence_set(value, decimals)
    if name == "first_stage_se":
        return number(value, _DECIMALS["first_stage"], brackets="()")
    if isinstance(value, bool):
        return TableCell("Yes" if value else "No")
    if isinstance(value, str):
        return words(value)
    return number(value, decimals if name == "control_mean" else _DECIMALS.get(name, 0))


def read_footer(footer: Any) -> list[str]:
    if footer is None or footer is True:
        return [entry for entry in FOOTER if entry not in _ON_REQUEST]
    return [] if footer is False else [choose("footer", entry, [SHORT, *FOOTER]) for entry in as_list(footer)]


def with_first_stages(columns: Sequence[FitColumn], footer: Sequence[str]) -> list[FitColumn]:
    """Another package's first stage may cost a regression, so it is read only for a footer that names it."""
    is_asked = bool({SHORT, "first_stage_f"} & set(footer))
    return [
        replace(column, facts=column.facts | {"first_stage_f": column.first_stage_f()})
        if is_asked and column.first_stage_f
        else column
        for column in columns
    ]


def with_journal_facts(columns: Sequence[FitColumn], footer: Sequence[str]) -> list[FitColumn]:
    """The short footer has a paper's words, where the others have those of the fit's package."""
    return [replace(one, facts=one.facts | one.journal_facts) if SHORT in footer else one for one in columns]


def fact_rows(
    columns: Sequence[FitColumn], footer: Sequence[str], decimals: Sequence[Decimals], labels: Labels, has_legend: bool
) -> dict[str, list[TableCell]]:
    # Without a legend, only the estimand's row can say that a sample was trimmed.
    is_untold = not has_legend and any(column.facts.get("trimming") for column in columns)
    short = ("estimand",) * is_untold + _SHORT_ENTRIES
    rows = {}
    for entry in (one for asked in footer for one in (short if asked == SHORT else [asked])):
        for name, title in FOOTER[entry].items():
            cells = [_fact(name, column.facts.get(name), own, labels) for column, own in zip(columns, decimals)]
            if any(column.facts.get(name) is not False and cell.text for column, cell in zip(columns, cells)):
                rows[name] = [TableCell(labels(title)), *cells]
    return rows
