"""The rows and notes below a regression table's estimates."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...core.errors import choose
from .entries import as_list
from .fit_column import FitColumn
from .grid import Row, TableCell, one_line, words
from .names import Labels
from .numbers import Decimals, number

# Each entry of footer= gives these facts a row, where any column has them.
FOOTER = {
    "estimand": {"estimand": "Estimand"},
    "estimator": {"estimator": "Estimator"},
    "generator": {"generator": "Generator"},
    "outcome_model": {"outcome_model": "Outcome model"},
    "fixed_effects": {"fixed_effects": "Fixed effects"},
    "sampling_weights": {"sampling_weights": "Sampling weights"},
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


def _fact(name: str, value: Any, decimals: Decimals, labels: Labels) -> TableCell:
    if isinstance(value, list) and name == "fixed_effects":
        return words(", ".join(map(labels, value)))
    if isinstance(value, list):
        return number(value[0], 0) if len(value) == 1 else TableCell(" × ".join(f"{count:,}" for count in value))
    if isinstance(value, bool):
        return TableCell("Yes" if value else "No")
    if isinstance(value, str):
        return words(value)
    return number(value, decimals if name == "control_mean" else _DECIMALS.get(name, 0))


def fact_rows(
    columns: Sequence[FitColumn], footer: Any, decimals: Sequence[Decimals], labels: Labels
) -> dict[str, list[TableCell]]:
    if footer is None or footer is True:
        footer = [entry for entry in FOOTER if entry not in _ON_REQUEST]
    rows = {}
    for entry in [] if footer is False else as_list(footer):
        for name, title in FOOTER[choose("footer", entry, FOOTER)].items():
            cells = [_fact(name, column.facts.get(name), own, labels) for column, own in zip(columns, decimals)]
            if any(column.facts.get(name) is not False and cell.text for column, cell in zip(columns, cells)):
                rows[name] = [TableCell(labels(title)), *cells]
    return rows


def numbered(places: Sequence[int]) -> str:
    """Columns by their numbers, as in '(1), (3)–(5)'."""
    runs = itertools.groupby(enumerate(places), lambda item: item[1] - item[0])
    ends = [[place + 1 for _, place in run] for _, run in runs]
    return ", ".join(f"({run[0]})" + (f"–({run[-1]})" if len(run) > 1 else "") for run in ends)


def _by_text(columns: Sequence[FitColumn], describe: Callable[[Mapping[str, Any]], str]) -> list[tuple[str, str]]:
    """Each text that some columns' facts give, with words such as ' in (2)' unless all give it."""
    places: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        if text := describe(column.facts):
            places.setdefault(text, []).append(place)
    return [(text, f" in {numbered(own)}" * (len(own) < len(columns))) for text, own in places.items()]


def covariances(columns: Sequence[FitColumn], labels: Labels) -> str:
    """The kinds of standard error in words, with their columns."""

    def describe(facts: Mapping[str, Any]) -> str:
        kind = facts.get("cov_type") or ""
        ways = " and ".join(map(labels, facts.get("clustered_by", ())))
        within = f" within the survey's strata of {labels(facts['strata'])}" if facts.get("strata") else ""
        if kind and ways:
            return f"clustered by {ways}{within} ({kind})"
        if kind == "Abadie-Imbens":
            return "those of Abadie and Imbens for matching"
        return f"robust{within} ({kind})" if kind.startswith("HC") else kind

    return one_line("; ".join(kind + where for kind, where in _by_text(columns, describe)))


def populations(columns: Sequence[FitColumn], labels: Labels) -> list[str]:
    """Whom the estimates are about, where the estimand's name does not say it all."""
    sentences = {
        "trimming": "The sample{where} is trimmed of {text}.",
        "population": "The population{where} is {text}.",
        "target_arm": "The ATT{where} is for those with {text}.",
    }
    return [
        one_line(sentence.format(where=where, text=labels.setting(text)))
        for name, sentence in sentences.items()
        for text, where in _by_text(columns, lambda facts, name=name: facts.get(name, ""))  # type: ignore[misc]
    ]


def glossary(shown: Mapping[str, Row], columns: Sequence[FitColumn]) -> list[str]:
    def some(fact: str) -> bool:
        return any(column.facts.get(fact) for column in columns)

    sentences = {
        "The control mean is the target population's mean outcome without treatment.": "control_mean" in shown,
        "SMD is the standardised mean difference between arms, after weighting.": "smd" in shown,
        "Where the population holds rows without an outcome, it is between an arm and the population.": "smd" in shown
        and some("population"),
        "The rows on the treated add up the arms that are compared with the control.": some("several_arms")
        and {"treated", "ess_treated"} & set(shown),
        "A LATE's arms are those of its instrument.": some("first_stage_f") and {"smd", "ess_treated"} & set(shown),
    }
    return [sentence for sentence, applies in sentences.items() if applies]
