"""`outcome ~ treatment | terms`, split into its parts."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass

from ..core.errors import FormulaError
from .algebra import expand, is_factor
from .syntax import display, mask_names, split

_NAME = re.compile(r"[A-Za-z_]\w*")
_GRAMMAR = "Write 'outcome ~ treatment | terms', as in 'y ~ d | x1 + x2', and any fixed effects after a second '|'."


@dataclass(frozen=True)
class Formula:
    """The parts of a formula, as masked text."""

    outcomes: tuple[str, ...]
    treatment: str
    terms: str
    fixed_effects: tuple[tuple[str, ...], ...] = ()  # each a factor, or several that are crossed


def parse_formula(formula: str, columns: Container[str]) -> Formula:
    left, right = _two_sides(formula, columns, _GRAMMAR)
    parts = split(right, "|")
    if len(parts) > 3:
        raise FormulaError(f"The formula has {len(parts) - 1} '|', and takes two at most. {_GRAMMAR}")
    if len(parts) > 1 and not all(parts):
        raise FormulaError(
            f"One side of a '|' is empty. {_GRAMMAR} With no covariates, leave out the '|', or write 1 before fixed "
            "effects, as in 'y ~ d | 1 | school'."
        )
    # A word on the intercept changes nothing: the intercept always stays.
    first, *others = _summands(re.sub(r"^[01] ?\+|(?<=\S) ?(- ?1|\+ ?[01])$", "", parts[0]))
    for summand in (first, *others):
        _refuse_interaction(left, summand)
    if others:
        meant = display(" | ".join([f"{left} ~ {first}", " + ".join([*others, *parts[1:2]]), *parts[2:]]))
        as_in_fixest = display(" | ".join([f"{left} ~ {first}", " + ".join(others), *parts[1:]]))
        alternative = f", or with {display(parts[1])} as fixed effects, '{as_in_fixest}'" if len(parts) == 2 else ""
        raise FormulaError(
            "Only the treatment goes between '~' and '|'; covariates and fixed effects follow the '|'. "
            f"Did you mean '{meant}'{alternative}?"
        )
    outcomes = tuple(dict.fromkeys(_single_factor(part, "outcome") for part in _summands(left)))
    terms = parts[1] if len(parts) > 1 else "1"
    return Formula(outcomes, _single_factor(first, "treatment"), terms, _fixed_effects(parts[2:]))


def _refuse_interaction(outcome: str, text: str) -> None:
    """As the treatment, the product alone would compare one cell with the other three."""
    factors = [factor for piece in split(text, "*") for factor in split(piece, ":")]
    if len(factors) > 1 and all(
        _NAME.fullmatch(factor) or (factor.endswith(")") and is_factor(factor)) for factor in factors
    ):
        group, period = map(display, factors[:2])
        raise FormulaError(
            f"Only one treatment goes between '~' and '|', and {display(text)} is an interaction. For a difference in "
            f"differences, use grr.did('{display(outcome)} ~ {group}', data, time={period.strip('`')!r}), with the "
            f"period as time=. For the effect of {group} at each value of {period}, use by=. Covariates follow the "
            "'|', and are interacted with the treatment."
        )


def parse_design_formula(formula: str, columns: Container[str]) -> Formula:
    """`treatment ~ terms`, which has no outcome."""
    grammar = "Write 'treatment ~ terms', as in 'd ~ x1 + x2'."
    left, right = _two_sides(formula, columns, grammar)
    parts = split(right, "|")
    if len(parts) > 2 or not all(parts):
        raise FormulaError(f"A balance formula has no outcome. {grammar} Fixed effects follow one '|'.")
    return Formula((), _single_factor(left, "treatment"), parts[0], _fixed_effects(parts[1:]))


def _fixed_effects(last_part: list[str]) -> tuple[tuple[str, ...], ...]:
    """'school + year^region', with ':' for '^' too. 0 and 1 stand for none, as in fixest."""
    crossings: dict[frozenset[str], tuple[str, ...]] = {}
    for summand in (one for part in last_part for one in _summands(part) if one not in ("0", "1")):
        factors = [factor for piece in split(summand, "^") for factor in split(piece, ":")]
        if not all(_NAME.fullmatch(factor) or (factor.endswith(")") and is_factor(factor)) for factor in factors):
            raise FormulaError(
                f"The fixed effect {display(summand)!r} is not a column, or columns crossed by '^'. Join fixed effects "
                "with '+'. For a slope in each level, write C(level):x among the terms."
            )
        crossings.setdefault(frozenset(factors), tuple(dict.fromkeys(factors)))
    return tuple(crossings.values())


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
