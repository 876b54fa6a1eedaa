"""The terms of a saved file that may be evaluated: those in which no code of the file's author can run."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..core.errors import FormulaError
from .scope import ABSENT, Scope
from .syntax import display, unmask

_OWN_TRANSFORMS = [
    "I",
    "C",
    "bs",
    "cr",
    "cs",
    "cc",
    "poly",
    "scale",
    "center",
    "standardize",
    "exp10",
    "Treatment",
    "Sum",
    "Helmert",
    "Diff",
    "Poly",
]
_CODINGS = {"treatment", "SAS", "sum", "helmert", "diff", "poly"}
_NUMPY_CONSTANTS = {"pi", "e", "inf", "nan"}
# Elementwise, but no ufuncs. A further argument would be an array to write into.
_MOST_ARGUMENTS = {
    np.where: 3,
    np.select: 3,
    np.clip: 3,
    np.round: 2,
    np.around: 2,
    np.isin: 2,
    np.nan_to_num: 1,
    abs: 1,
}
_OPTIONS = {"decimals", "default", "a_min", "a_max", "min", "max", "nan", "posinf", "neginf"}
_OPERATORS = (ast.UnaryOp, ast.BinOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.List, ast.Tuple)
_DATA = (bool, int, float, str, range, np.generic, np.ndarray, pd.Series, pd.Index)


def check_is_plain(term: ast.expr, scope: Scope) -> None:
    """Only what is listed here passes. Names count by what they stand for, since the caller may have rebound them."""
    if (part := _first_refused(term, scope)) is not None:
        raise FormulaError(
            f"The term {scope.label[:200]} comes from a file, and {display(ast.unparse(part))[:80]} is not a column, a "
            "constant, an operator, an elementwise function of numpy or a transform such as C() or bs(). It could run "
            "any code. If you trust the file, open it with grr.load(path, trust=True)."
        )


def _first_refused(node: ast.expr, scope: Scope) -> ast.expr | None:
    if isinstance(node, _OPERATORS):
        parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    elif isinstance(node, ast.Call) and _is_allowed_call(node, scope):
        parts = [*node.args, *(option.value for option in node.keywords)]
    elif isinstance(node, ast.Constant) or _is_column(node, scope):
        parts = []
    else:
        value = _named(node, scope)
        return None if _is_data(value) or _is_transform(value) else node
    return next(filter(None, (_first_refused(part, scope) for part in parts)), None)


def _is_allowed_call(call: ast.Call, scope: Scope) -> bool:
    options = [option.arg or "_" for option in call.keywords]
    if isinstance(call.func, ast.Name) and call.func.id == "Q":
        return not options and len(call.args) == 1 and isinstance(call.args[0], ast.Constant)
    function = _named(call.func, scope, called=True)
    if _is_transform(function):
        return not any(option.startswith("_") for option in options)
    if isinstance(function, np.ufunc):
        is_numpys = getattr(np, function.__name__, None) is function
        return is_numpys and function.signature is None and len(call.args) == function.nin and not options
    most = next((count for known, count in _MOST_ARGUMENTS.items() if known is function), 0)
    return 0 < len(call.args) <= most and set(options) <= _OPTIONS


def _named(node: ast.expr, scope: Scope, called: bool = False) -> Any:
    """What a name, np.name or contr.name stands for. No other attribute is ever looked up."""
    if isinstance(node, ast.Name):
        return scope.lookup(node.id, called)
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        owner = scope.lookup(node.value.id)
        if owner is np and (called or node.attr in _NUMPY_CONSTANTS):
            return vars(np).get(node.attr, ABSENT)
        if owner is TRANSFORMS["contr"] and node.attr in _CODINGS and not _is_column(node.value, scope):
            return getattr(owner, node.attr)
    return ABSENT


def _is_column(node: ast.expr, scope: Scope) -> bool:
    return isinstance(node, ast.Name) and unmask(node.id) in scope.reader.names


def _is_data(value: Any) -> bool:
    return all(map(_is_data, value)) if type(value) in (list, tuple) else isinstance(value, _DATA)


def _is_transform(value: Any) -> bool:
    known = [*map(TRANSFORMS.get, _OWN_TRANSFORMS), *(getattr(TRANSFORMS["contr"], name) for name in _CODINGS)]
    return value is not None and any(value is one for one in known)
