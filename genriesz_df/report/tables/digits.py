"""How many decimals each estimate of a regression table gets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .entries import as_list, one_for_each
from .fit_column import FitColumn
from .names import Name, compared
from .numbers import Decimals, check_digits, decimals_for
from .parts import REMAINDER
from .rows import TermRow


def choose_decimals(columns: Sequence[FitColumn], rows: Sequence[TermRow], digits: Any) -> list[list[Decimals]]:
    """By row and column. An outcome's effects share theirs, and a covariate on another scale may take more."""
    if digits is not None:
        given = one_for_each("digits=", digits, len(columns)) if len(as_list(digits)) > 1 else as_list(digits)
        each: list[Decimals] = [check_digits(one) for one in given or [digits]]
        return [each * (len(columns) // len(each))] * len(rows)
    if any(column.facts.get("estimand") == "Compliers" for column in columns):  # each row has its own units
        by_row = [[columns[place].terms.loc[term] for place, term in row.terms.items()] for row in rows]
        return [[_suited(terms)] * len(columns) for terms in by_row]
    outcomes = [compared(column.outcome) for column in columns]

    def suited(some: Sequence[TermRow], outcome: str) -> Decimals:
        terms = [
            columns[place].terms.loc[term]
            for row in some
            for place, term in row.terms.items()
            if outcomes[place] == outcome
        ]
        return _suited(terms)

    found: dict[str, list[Decimals]] = {}
    for outcome in set(outcomes):
        own = [row for row in rows if any(outcomes[place] == outcome for place in row.terms)]
        effects = [row for row in own if any(columns[place].treatment for place in row.terms)] or own[:1]
        # A decomposition's remainder is near zero by design, and would give every part its decimals.
        shared = suited([row for row in effects if Name.of(row.spellings[0]).variable != REMAINDER] or effects, outcome)
        needs = [shared if row in effects else suited([row], outcome) for row in rows]
        found[outcome] = [need if need is None or shared is None else max(need, shared) for need in needs]
    return [[found[outcome][line] for outcome in outcomes] for line in range(len(rows))]


def _suited(terms: Sequence[Any]) -> Decimals:
    return decimals_for([term["se"] for term in terms], [term["estimate"] for term in terms])
