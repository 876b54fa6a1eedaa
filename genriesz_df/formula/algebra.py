"""Terms from formulaic's syntax tree: products are counted before they are formed, and idle operators refused."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ..core.errors import FormulaError, suggestion
from ..core.limits import MAX_TERM_PRODUCTS
from .syntax import STRING, display, unmask

TermText = tuple[str, ...]  # the masked text of each factor; none for the intercept
_Terms = dict[frozenset[str], TermText]

_PARSER = DefaultFormulaParser(include_intercept=False)
_STRING_OR_DOT = re.compile(rf"({STRING})|(?<![\w.)\]])\.(?![\w.])")
_SIGN = re.compile(r"\\.|[()\[\]{}`'\"]", re.DOTALL)
_SHOWN_CHARACTERS = 200


def has_dot(text: str) -> bool:
    return any(found[1] is None for found in _STRING_OR_DOT.finditer(text))


@functools.lru_cache(maxsize=256)
def is_factor(text: str) -> bool:
    """Whether masked text is one name or call, with no operator of the formula language."""
    return isinstance(_syntax_tree(text), Token)


@functools.lru_cache(maxsize=256)
def expand(text: str, dot: tuple[str, ...] = (), taken: tuple[str, ...] = ()) -> tuple[TermText, ...]:
    """The terms of masked text, lower orders first. '.' stands for `dot`, and has left out `taken` already."""
    nodes, pending = [], [_syntax_tree(text)]
    while pending:  # no recursion: a sum of n terms is a tree n deep
        nodes.append(pending.pop())
        pending.extend(getattr(nodes[-1], "args", ()))
    algebra = _Algebra(dot, taken)
    stack: list[_Terms] = []
    for node in reversed(nodes):
        operands = [stack.pop() for _ in getattr(node, "args", ())][::-1]
        stack.append(algebra.apply(node, operands))
    _refuse_constants(stack[0])
    return tuple(sorted(filter(None, stack[0].values()), key=len))


def _syntax_tree(text: str) -> Any:
    try:
        tree = _PARSER.get_ast(_STRING_OR_DOT.sub(lambda found: _without_signs(found) or " . ", text))
    except RecursionError:
        raise FormulaError(
            f"A term in {display(text)[:_SHOWN_CHARACTERS]!r} has too many operations. Compute it as a column first."
        ) from None
    except Exception as error:  # formulaic lets through what Python's parser raises
        reason = display(str(error).split("\n")[0])[:_SHOWN_CHARACTERS]
    else:
        if tree is not None:
            return tree
        reason = "It holds no term."
    raise FormulaError(
        f"Cannot read {display(text)[:_SHOWN_CHARACTERS]!r}: {reason} Join terms with '+', put arithmetic and chains "
        "of methods inside I(), and put back-quotes around names with spaces or signs."
    )


def _without_signs(found: re.Match[str]) -> str | None:
    """formulaic pairs the brackets within a string too, as in '(30, 40]'. It writes their escapes out again."""
    string, is_prefixed = found[1], found.string[found.start() - 1 : found.start()].isalpha()
    if string is None or is_prefixed:
        return string
    body = _SIGN.sub(lambda sign: sign[0] if len(sign[0]) > 1 else f"\\x{ord(sign[0]):02x}", string[1:-1])
    return string[0] + body + string[-1]


def _keyed(terms: Iterable[TermText]) -> _Terms:
    keyed: _Terms = {}
    for term in terms:
        keyed.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return keyed


def _written(terms: _Terms) -> str:
    text = display(" + ".join(":".join(term) or "1" for term in islice(terms.values(), _SHOWN_CHARACTERS)))
    text = text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."
    return text if len(terms) == 1 else f"({text})"


class _Constant(str):
    """A number or a quoted string where a factor should be."""


def _refuse_constants(*groups: _Terms) -> None:
    for terms in groups:
        for term in terms.values():
            if constants := [factor for factor in term if isinstance(factor, _Constant)]:
                raise FormulaError(
                    f"The term {display(':'.join(term))} holds the constant {constants[0]}. In a formula, operators "
                    "combine terms; put arithmetic inside I(), as in I(x / 1000), and names in back-quotes."
                )


class _Algebra:
    def __init__(self, dot: tuple[str, ...], taken: tuple[str, ...]) -> None:
        self.dot, self.taken, self.products = dot, _keyed((name,) for name in taken), 0

    def apply(self, node: Any, operands: list[_Terms]) -> _Terms:
        if not isinstance(node, ASTNode):
            text = _Constant(node.token) if node.kind is Token.Kind.VALUE else node.token
            return _keyed([() if text == "1" else (text,)])
        symbol = node.operator.symbol
        if symbol == ".":
            return _keyed((name,) for name in self.dot)
        left, right = operands if len(operands) == 2 else ({}, operands[0])
        if symbol == "+":
            return self.add(left, right)
        if symbol == "-":
            return self.remove(left, right)
        if symbol in ("**", "^"):
            return self.power(left, right, symbol)
        if symbol in ("*", ":"):
            return self.cross(left, right, symbol)
        if symbol in ("/", "in"):
            return self.nest(left, right) if symbol == "/" else self.nest(right, left)
        raise FormulaError(f"A '{symbol}' stands inside brackets. For logic, use I(), as in I((x > 0) | (z > 0)).")

    def add(self, left: _Terms, right: _Terms) -> _Terms:
        for key, term in right.items():
            left.setdefault(key, term)
        return left

    def remove(self, left: _Terms, right: _Terms) -> _Terms:
        for key, term in right.items():
            if left.pop(key, None) is None and key and key not in self.taken:
                name, present = display(":".join(term)), [":".join(other) for other in left.values() if other]
                near = suggestion(unmask(term[0]), map(unmask, present)) if self.dot else ""
                raise FormulaError(
                    f"In a formula, '- {name}' removes a term, and there is no such term to remove.{near} "
                    f"For arithmetic write I({display(present[-1]) + ' ' if present else ''}- {name}); for a Stata "
                    "range, join the columns with '+'."
                )
        return left

    def cross(self, left: _Terms, right: _Terms, symbol: str) -> _Terms:
        if len(left) == len(right) == 1 and (repeated := next(iter(left)) & next(iter(right))):
            name = display(min(repeated))
            raise FormulaError(f"Outside I(), {name}{symbol}{name} means just {name}. Write I({name}**2).")
        self.count(len(left) * len(right) + (symbol == "*") * len(left), f"{_written(left)}{symbol}{_written(right)}")
        crossed = _keyed(one + other for one in left.values() for other in right.values())
        return crossed if symbol == ":" else self.add(self.add(left, right), crossed)

    def power(self, base: _Terms, exponent: _Terms, symbol: str) -> _Terms:
        order = _written(exponent)
        if len(base) < 2 or not re.fullmatch(r"[1-9][0-9]{0,8}", order):
            raise FormulaError(
                f"Outside I(), {_written(base)}{symbol}{order} is not a power: it stands for products of different "
                f"terms. Write I({_written(base)}**{order})."
            )
        times = min(int(order), len(base))
        self.count(len(base) ** min(times, 20), f"{_written(base)}**{order}")
        terms = base
        for _ in range(times - 1):
            terms = _keyed(one + other for one in terms.values() for other in base.values())
        return terms

    def nest(self, outer: _Terms, inner: _Terms) -> _Terms:
        _refuse_constants(outer, inner)
        factors = tuple(factor for term in outer.values() for factor in term)
        if not factors or not all(factor.startswith("C(") for factor in factors):
            above, below = _written(outer), _written(inner)
            raise FormulaError(
                f"Outside I(), {above}/{below} is not a ratio: it stands for {above} + {above}:{below}. Write that, "
                f"or for the ratio write I({above} / {below})."
            )
        self.count(len(factors) * len(inner), f"{_written(outer)}/{_written(inner)}")
        return self.add(outer, _keyed(factors + term for term in inner.values()))

    def count(self, products: int, text: str) -> None:
        self.products += products
        if self.products > MAX_TERM_PRODUCTS:
            raise FormulaError(
                f"With {text}, the formula expands through {self.products:,} products of terms, and the limit is "
                f"{MAX_TERM_PRODUCTS:,}. Use a lower order, or a basis such as grr.Nystroem()."
            )
