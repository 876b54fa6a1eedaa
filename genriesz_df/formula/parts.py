"""`outcome ~ treatment | terms`, split into its parts."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass

from ..core.errors import FormulaError
from .algebra import expand, is_factor
from .syntax import display, mask_names, split

_NAME = re.compile(r"[A-Za-z_]\w*")
_GRAMMAR = "Write 'outcome ~ treatment | terms', as in 'y ~ d | x1 + x2'."


@dataclass(frozen=True)
class Formula:
    """The parts of a formula, as masked text."""

    outcomes: tuple[str, ...]
    treatment: str
    terms: str


def parse_formula(formula: str, columns: Container[str]) -> Formula:
    left, right = _two_sides(formula, columns, _GRAMMAR)
    parts = split(right, "|")
    if len(parts) > 2:
        raise FormulaError(
            f"The formula has {len(parts) - 1} '|', and takes one at most. {_GRAMMAR} Fixed effects are terms: C(fe)."
        )
    if len(parts) == 2 and not all(parts):
        raise FormulaError(f"One side of the '|' is empty. {_GRAMMAR} With no covariates, leave out the '|'.")
    # A word on the intercept changes nothing: the intercept always stays.
    first, *others = _summands(re.sub(r"^[01] ?\+|(?<=\S) ?(- ?1|\+ ?[01])$", "", parts[0]))
    if others:
        meant = " + ".join(others + [_as_category(name) for part in parts[1:] for name in _summands(part)])
        raise FormulaError(
            "Only the treatment goes between '~' and '|'; covariates and fixed effects follow the '|'. "
            f"Did you mean '{display(f'{left} ~ {first} | {meant}')}'?"
        )
    outcomes = tuple(dict.fromkeys(_single_factor(part, "outcome") for part in _summands(left)))
    return Formula(outcomes, _single_factor(first, "treatment"), parts[1] if len(parts) == 2 else "1")


def parse_design_formula(formula: str, columns: Container[str]) -> Formula:
    """`treatment ~ terms`, which has no outcome."""
    grammar = "Write 'treatment ~ terms', as in 'd ~ x1 + x2'."
    left, right = _two_sides(formula, columns, grammar)
    if len(split(right, "|")) > 1:
        raise FormulaError(f"A balance formula has no outcome and no '|'. {grammar}")
    return Formula((), _single_factor(left, "treatment"), right)


def mask_terms(text: str, columns: Container[str]) -> str:
    """A string of terms that stands alone, as in `outcome_basis`."""
    masked = mask_names(text, columns).strip().removeprefix("~")
    if len(split(masked, "~")) > 1 or len(split(masked, "|")) > 1 or not masked.strip():
        raise FormulaError(f"{text!r} must be terms alone, as in 'x1 + I(x1**2)', with no '~' or '|'.")
    return masked


def _two_sides(formula: str, columns: Container[str], grammar: str) -> list[str]:
    sides = split(mask_names(formula, columns), "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula needs exactly one '~'. {grammar}")
    if not all(sides):
        raise FormulaError(f"One side of the '~' is empty. {grammar}")
    return sides


def _summands(text: str) -> list[str]:
    parts = split(text, "+")
    if not all(parts):
        raise FormulaError(f"{display(text)!r} has a '+' with nothing on one side. Take it out.")
    return parts


def _as_category(text: str) -> str:
    return f"C({text})" if _NAME.fullmatch(text) else text


def _single_factor(text: str, role: str) -> str:
    if _NAME.fullmatch(text):
        return text
    terms = expand(text) if is_factor(text) else ()
    if len(terms) != 1:
        covariates = " Covariates follow the '|', and are interacted with the treatment." if role == "treatment" else ""
        raise FormulaError(
            f"The {role} {display(text)!r} is not one column or call. In a formula, operators combine terms; "
            f"for arithmetic write I({display(text).replace('^', '**')}).{covariates}"
        )
    return terms[0][0]
