"""Which columns are of a lower order than which: x and z below x:z, and x below I(x**2)."""

from __future__ import annotations

import ast
import re
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np

from ..frames.reader import Table
from .encoding import ColumnInfo, Encoding, Factor
from .syntax import mask

PROBED_ROWS = 50
Powers = Counter[str]


def with_lower_orders(encoding: Encoding, table: Table) -> ColumnInfo:
    """Were a variable's origin moved, each column would change by a sum of those below it."""
    stored = _stored_powers(encoding, table)
    by_categories: dict[frozenset[str], list[tuple[int, Powers]]] = {frozenset(): [(0, Counter())]}
    cells = (zip(term, names) for term in encoding.terms for names in product(*(one.column_names for one in term)))
    for column, cell in enumerate(cells, start=1):
        categories = set()
        powers: Powers = Counter()
        for factor, name in cell:
            if factor.levels is not None:
                categories.add(name)
            else:
                powers += stored.get(name) or (factor.width == 1 and _written_powers(factor)) or Counter([name])
        by_categories.setdefault(frozenset(categories), []).append((column, powers))
    lower = {}
    for cell_of, columns in by_categories.items():
        for column, powers in columns:
            if powers.total() > (0 if cell_of else 1):
                lower[column] = tuple(other for other, own in columns if own < powers)
    return replace(encoding.columns, lower_orders=lower)


def _written_powers(factor: Factor) -> Powers | None:
    if factor.expression.code is None:
        return Counter([mask(factor.expression.label)])
    text = re.sub(r"`([^`]*)`", lambda found: mask(found[1]), factor.expression.label)
    try:
        return _powers(ast.parse(text, mode="eval").body)
    except SyntaxError:
        return None


def _powers(node: ast.expr) -> Powers:
    """The highest power of each variable in a polynomial."""
    match node:
        case ast.Name(name):
            return Counter([name])
        case ast.Constant():
            return Counter()
        case (
            ast.Call(ast.Name("I"), [inner])
            | ast.UnaryOp(ast.USub(), inner)
            | ast.BinOp(inner, ast.Div(), ast.Constant())
        ):
            return _powers(inner)
        case ast.Call(ast.Attribute(_, "square"), [inner]):
            return _powers(ast.BinOp(inner, ast.Pow(), ast.Constant(2)))
        case ast.Call(ast.Attribute(_, "power"), [inner, exponent]):
            return _powers(ast.BinOp(inner, ast.Pow(), exponent))
        case ast.BinOp(inner, ast.Pow(), ast.Constant(int(power) | float(power))) if power % 1 == 0:
            return Counter({name: own * int(power) for name, own in _powers(inner).items()})
        case ast.BinOp(first, ast.Mult() | ast.Add() | ast.Sub() as operator, second):
            left, right = _powers(first), _powers(second)
            if isinstance(operator, ast.Mult):
                return left + right
            if left <= right or right <= left:
                return left | right
    return Counter([ast.unparse(node)])  # a variable of its own, as np.log(x) is in I(np.log(x)**2)


def _stored_powers(encoding: Encoding, table: Table) -> dict[str, Powers]:
    """Columns that hold another's square, cube or fourth power, as expersq does."""
    logs = {}
    for factor in encoding.factors:
        if factor.expression.code is None and factor.levels is None:
            values = factor.evaluate(table)
            probe = values[:: 1 + len(values) // PROBED_ROWS]
            if probe.min() > 0 and len(np.unique(probe)) > 3:
                logs[factor.expression.label] = np.log(probe / probe[0])
    if len(logs) < 2:
        return {}
    labels, rows = list(logs), np.array(list(logs.values()))
    sizes = np.linalg.norm(rows, axis=1)
    found = {}
    for power in (2, 3, 4):  # so that a fourth power is taken for one, and not for a square's square
        for column, base in zip(*np.nonzero(np.abs(sizes[:, None] / sizes - power) < 1e-3)):
            if np.linalg.norm(rows[column] - power * rows[base]) < 1e-4 * sizes[column]:
                found[labels[column]] = Counter({mask(labels[base]): power})
    return found
