"""The rows and notes below a regression table's estimates."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...errors import GRRError, choose
from .columns import Column
from .grid import Cell, Row, one_line, words
from .names import Labels
from .numbers import Decimals, cells_of, number

# Each entry of footer= gives these facts a row, where any column has them.
FOOTER = {
    "estimand": {"estimand": "Estimand"},
    "estimator": {"estimator": "Estimator"},
    "generator": {"generator": "Generator"},
    "outcome_model": {"outcome_model": "Outcome model"},
    "fixed_effects": {"fixed_effects": "Fixed effects"},
    "control_mean": {"control_mean": "Control mean"},
    "nobs": {"nobs": "Observations", "units": "Units"},
    "treated": {"treated": "Treated", "treated_units": "Treated units"},
    "clusters": {"clusters": "Clusters"},
    "ess": {
        "ess_treated": "Effective sample size, treated",
        "ess_control": "Effective sample size, control",
        "ess": "Effective sample size, total",
    },
    "smd": {"smd": "Largest SMD"},
    "first_stage_f": {"first_stage_f": "First-stage F"},
    "cov_type": {"cov_type": "Standard errors"},
    "r2": {"r2": "R²"},
}
_ON_REQUEST = ("outcome_model", "cov_type", "r2")
_DECIMALS = {"smd": 3, "r2": 3, "first_stage_f": 1}


def as_list(value: Any) -> list[Any]:
    return (
        [] if value is None else [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    )


def _fact(name: str, value: Any, decimals: Decimals, labels: Labels) -> Cell:
    if isinstance(value, list) and name == "fixed_effects":
        return words(", ".join(map(labels, value)))
    if isinstance(value, list):
        return number(value[0], 0) if len(value) == 1 else Cell(" × ".join(f"{count:,}" for count in value))
    if isinstance(value, str):
        return words(value)
    return number(value, decimals if name == "control_mean" else _DECIMALS.get(name, 0))


def fact_rows(
    columns: Sequence[Column], footer: Any, decimals: Sequence[Decimals], labels: Labels
) -> dict[str, list[Cell]]:
    if footer is None or footer is True:
        footer = [entry for entry in FOOTER if entry not in _ON_REQUEST]
    rows = {}
    for entry in [] if footer is False else as_list(footer):
        for name, title in FOOTER[choose("footer", entry, FOOTER)].items():
            cells = [_fact(name, column.facts.get(name), own, labels) for column, own in zip(columns, decimals)]
            if any(cell.text for cell in cells):
                rows[name] = [Cell(labels(title)), *cells]
    return rows


def own_rows(rows: Mapping[str, Any] | None, fits: Sequence[Any]) -> list[Row]:
    if rows is not None and not isinstance(rows, Mapping):
        raise GRRError("rows= must map each row's label to its entries, such as {'Controls': ['No', 'Yes']}.")
    made: list[Row] = []
    for label, entries in (rows or {}).items():
        if callable(entries):
            values = [entries(fit) for fit in fits]
        elif isinstance(entries, (Mapping, set, frozenset)):
            raise GRRError(f"The row {label!r} needs its entries in the columns' order. Give a list.")
        elif isinstance(entries, str) or not isinstance(entries, Iterable):
            values = [entries] * len(fits)
        else:
            values = one_for_each(f"The row {label!r}", entries, len(fits))
        made.append([words(label), *cells_of(values)])
    return made


def one_for_each(what: str, entries: Any, columns: int) -> list[Any]:
    values = as_list(entries)
    if len(values) != columns:
        raise GRRError(f"{what} must have an entry for each column, and has {len(values)} for {columns}.")
    return values


def numbered(places: Sequence[int]) -> str:
    """Columns by their numbers, as in '(1), (3)–(5)'."""
    runs = itertools.groupby(enumerate(places), lambda item: item[1] - item[0])
    ends = [[place + 1 for _, place in run] for _, run in runs]
    return ", ".join(f"({run[0]})" + (f"–({run[-1]})" if len(run) > 1 else "") for run in ends)


def covariances(columns: Sequence[Column], labels: Labels) -> str:
    """The kinds of standard error in words, with their columns."""
    places: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        kind, ways = column.facts.get("cov_type"), " and ".join(map(labels, column.facts.get("clustered_by", ())))
        if kind:
            robust = f"robust ({kind})" if kind.startswith("HC") else kind
            places.setdefault(f"clustered by {ways} ({kind})" if ways else robust, []).append(place)
    kinds = [kind if len(own) == len(columns) else f"{kind} in {numbered(own)}" for kind, own in places.items()]
    return one_line("; ".join(kinds))


def glossary(facts: Mapping[str, Row]) -> list[str]:
    terms = {
        "control_mean": "The control mean is the target population's mean outcome without treatment.",
        "smd": "SMD is the standardised mean difference between arms, after weighting.",
    }
    return [text for name, text in terms.items() if name in facts]
