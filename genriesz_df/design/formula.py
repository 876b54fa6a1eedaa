"""`outcome ~ treatment | terms`: our split, formulaic's term algebra, and checks on what it would misread."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor

from ..errors import FormulaError
from ..limits import MAX_TERM_PRODUCTS
from .syntax import STRING, display, mask, mask_names, split

TermText = tuple[str, ...]  # the masked text of each factor

_PARSER = DefaultFormulaParser(include_intercept=False)
_NAME = re.compile(r"[A-Za-z_]\w*")
_STRING_OR_DOT = re.compile(rf"({STRING})|(?<![\w.)\]])\.(?![\w.])")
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
        raise FormulaError(f"The formula has {len(parts) - 1} '|', and takes one at most. {_GRAMMAR}")
    if not all(parts):
        raise FormulaError(f"One side of the '|' is empty. {_GRAMMAR} With no covariates, leave out the '|'.")
    # A word on the intercept changes nothing: the intercept always stays.
    first, *others = _summands(re.sub(r"^[01] ?\+|(?<=\S) ?(- ?1|\+ ?[01])$", "", parts[0]))
    if others:
        meant = " + ".join(others + [f"C({name})" for part in parts[1:] for name in _summands(part)])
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


def has_dot(terms: str) -> bool:
    return any(found[1] is None for found in _STRING_OR_DOT.finditer(terms))


def expand_terms(terms: str, dot: Sequence[str] = ()) -> tuple[TermText, ...]:
    """The terms of masked text, lower orders first. `dot` holds the columns that '.' stands for."""
    return _expand(terms, tuple(map(mask, dot)))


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
    tree = _syntax_tree(text, ())
    terms = () if isinstance(tree, ASTNode) else _expand(text, ())
    if len(terms) != 1:
        raise FormulaError(
            f"The {role} {display(text)!r} is not one column or call. In a formula, operators combine terms; "
            f"for arithmetic write I({display(text).replace('^', '**')})."
        )
    return terms[0][0]


def _parsed(step: Any, text: str, dot: tuple[str, ...]) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's own remarks on odd literals
            return step(text, context={"__formulaic_variables_available__": dot})
    except Exception as error:  # formulaic lets through what Python's parser raises
        reason = display(str(error).split("\n")[0])
        raise FormulaError(
            f"Cannot read {display(text)[:200]!r}: {reason} Join terms with '+', put arithmetic inside I(), "
            "and put back-quotes around names with spaces or signs."
        ) from None


def _syntax_tree(text: str, dot: tuple[str, ...]) -> Any:
    return _parsed(_PARSER.get_ast, text, dot)


@functools.lru_cache(maxsize=256)
def _expand(text: str, dot: tuple[str, ...]) -> tuple[TermText, ...]:
    text = _STRING_OR_DOT.sub(lambda found: found[1] or " . ", text)
    _check_operators(_syntax_tree(text, dot), len(dot))
    structure = _parsed(_PARSER.get_terms, f"_ ~ {text}", dot)
    if not hasattr(structure, "rhs") or isinstance(structure.rhs, tuple) or hasattr(structure.rhs, "rhs"):
        raise FormulaError(f"Cannot read the terms {display(text)!r}. Inside brackets, '~' and '|' need I().")
    terms = []
    for term in structure.rhs:
        literals = [factor.expr for factor in term.factors if factor.eval_method is Factor.EvalMethod.LITERAL]
        if literals and str(term) != "1":
            raise FormulaError(
                f"The term {display(str(term))!r} holds the constant {literals[0]}. In a formula, '*' and '/' "
                "combine terms; put arithmetic inside I(), as in I(x / 1000)."
            )
        if not literals:
            terms.append(tuple(factor.expr for factor in term.factors))
    return tuple(sorted(terms, key=len))


def _check_operators(tree: Any, dot_size: int) -> None:
    """Count the products that expanding would form, and refuse operators that would do nothing."""
    nodes, pending = [], [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            nodes.append(node)
            pending.extend(node.args)
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        symbol, operands = node.operator.symbol, list(node.args)
        sizes = [counts.get(id(operand), 1) for operand in operands]
        count = dot_size if symbol == "." else sum(sizes)
        if symbol in ("**", "^"):
            power = str(operands[1])
            if not isinstance(operands[0], ASTNode) or not power.isdecimal():
                base = display(_text(operands[0]))
                raise FormulaError(
                    f"Outside I(), {base}{symbol}{display(_text(operands[1]))} is not a power: it stands for products "
                    f"of different terms. Write I({base}**{display(_text(operands[1]))})."
                )
            count = max(sizes[0], 2) ** min(int(power[:4]), 40)
        elif symbol in ("*", ":"):
            count = sizes[0] * sizes[1] + (symbol == "*") * sum(sizes)
        elif symbol == "-":
            _check_removal(operands)
        if count > MAX_TERM_PRODUCTS:
            raise FormulaError(
                f"{display(_text(node))[:200]} expands through {count:,.0f} products of terms, and the limit is "
                f"{MAX_TERM_PRODUCTS:,}. Use a lower order, or a basis such as grr.Nystroem()."
            )
        counts[id(node)] = count


def _leaves(node: Any) -> list[str]:
    leaves, pending = [], [node]
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode) and node.args:
            pending.extend(reversed(list(node.args)))
        else:
            leaves.append("." if isinstance(node, ASTNode) else str(node))
    return leaves


def _text(node: Any) -> str:
    if isinstance(node, ASTNode) and node.operator.symbol in ("**", "^"):
        base, power = node.args
        return f"{_text(base)}**{_leaves(power)[0]}"
    leaves = _leaves(node)
    return leaves[0] if len(leaves) == 1 else f"({' + '.join(leaves)})"


def _check_removal(operands: list[Any]) -> None:
    present = _leaves(operands[0]) if len(operands) == 2 else []
    absent = [leaf for leaf in _leaves(operands[-1]) if leaf not in (*present, "0", "1")]
    if absent and "." not in present:
        raise FormulaError(
            f"In a formula, '- {display(absent[0])}' removes a term, and there is no such term to remove. "
            f"For arithmetic write I({display(present[-1]) + ' ' if present else ''}- {display(absent[0])})."
        )
