"""What a term may use: the caller's names, the parts that a saved file may run, and those that act row by row."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...core.errors import FormulaError, briefly, suggestion
from ..frames.reader import Reader, missing_column
from .operands import KeepingIntegers
from .syntax import display, unmask

# The parts of a term that read no column: the caller's own names, formulaic's transforms and Python's built-ins.


ABSENT = object()
_FOREIGN = {
    "factor": "C",
    "as_factor": "C",
    "ln": "np.log",
    "sqrt": "np.sqrt",
    "ns": "cr",
    "ifelse": "np.where",
    "cond": "np.where",
}


class NamedLevels(NamedTuple):
    reference: Any = None
    declared: list[Any] | None = None
    last_is_reference: bool = False


class Scope:
    """`label` is the term, for messages."""

    def __init__(self, reader: Reader, label: str) -> None:
        self.reader, self.label = reader, label

    def lookup(self, identifier: str, called: bool = False) -> Any:
        name = unmask(identifier)
        own = {} if called and name == "I" else self.reader.scope
        for scope in (own, TRANSFORMS, vars(builtins), {"pd": pd}):
            if name in scope and (not called or callable(scope[name])):
                return scope[name]
        return ABSENT

    def constant(self, node: ast.expr) -> Any:
        parts = list(ast.walk(node))
        local = bound_names(node)
        names = {part.id: self.lookup(part.id) for part in parts if isinstance(part, ast.Name) and part.id not in local}
        for name, value in names.items():
            if value is ABSENT:
                raise missing_column(self.reader.frame, unmask(name))
        try:
            return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), names)
        except Exception as error:
            if isinstance(node, ast.Attribute) and suggestion(ast.unparse(node), self.reader.names):
                raise missing_column(self.reader.frame, ast.unparse(node)) from None
            raise FormulaError(
                f"Cannot evaluate {display(ast.unparse(node))} in {self.label}: {briefly(repr(error))}."
            ) from error

    def function(self, name: str) -> Any:
        function = self.lookup(name, called=True)
        if function is ABSENT:
            hint = f" Write {_FOREIGN[name]}()." if name in _FOREIGN else suggestion(name, TRANSFORMS)
            hint = " For several outcomes, write y1 + y2 ~." if name == "cbind" else hint
            raise FormulaError(f"{self.label} calls {name}(), which is not defined.{hint or ' Define it first.'}")
        if function is TRANSFORMS["lag"]:
            raise self.order_error()
        if function is TRANSFORMS["C"] or function is TRANSFORMS["hashed"]:
            raise FormulaError(f"In {self.label}, a category must be C(...) around the whole factor, as in C(g):x.")
        return function

    def order_error(self) -> FormulaError:
        return FormulaError(
            f"{self.label} depends on the order of the rows, and on which are dropped. Make it a column first, as in "
            "data.groupby('unit')['x'].shift()."
        )

    def named_levels(self, call: ast.Call) -> NamedLevels:
        """C()'s reference level and its levels=. Any full coding spans the same space, so nothing else matters."""
        options = dict(zip(("contrasts",), call.args[1:])) | {option.arg: option.value for option in call.keywords}
        values = {name: self.constant(node) for name, node in options.items()}
        coding, levels = values.pop("contrasts", None), values.pop("levels", ())
        if isinstance(coding, type) and hasattr(coding, "get_drop_field") and coding.__name__ != "CustomContrasts":
            coding = coding()
        is_custom = coding is not None and (not hasattr(coding, "get_drop_field") or hasattr(coding, "contrast_names"))
        if is_custom or values or len(call.args) > 2 or not pd.api.types.is_list_like(levels):
            raise FormulaError(
                f"{self.label} has options that C() does not take here. Write C(column), or name the reference level "
                "with C(column, contr.treatment('level')); for contrasts of your own, make columns."
            )
        declared = list(levels) or None
        base = getattr(coding, "base", None)
        if base is not None and type(base).__module__.partition(".")[0] != "formulaic":
            return NamedLevels(base, declared)
        if isinstance(coding, TRANSFORMS["contr"].SAS):
            return NamedLevels(declared[-1], declared) if declared else NamedLevels(last_is_reference=True)
        return NamedLevels(declared[0], declared) if declared else NamedLevels()


def bound_names(tree: ast.expr) -> set[str]:
    """The names that a lambda or a comprehension binds."""
    return {
        node.arg if isinstance(node, ast.arg) else node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.arg) or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    }


# The terms of a saved file that may be evaluated: those in which no code of the file's author can run.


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


# Terms that can be seen from their syntax to compute each row from that row alone.


# The stateful ones replay what they have learnt from all the rows.
_FUNCTIONS = (
    *(abs, np.where, np.select, np.clip, np.round, np.nan_to_num, pd.isna, pd.notna),
    *(TRANSFORMS[name] for name in ("I", "bs", "cr", "cc", "poly", "scale", "center", "standardize")),
)
_METHODS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "where", "mask", "clip", "abs", "round", "astype", "between"),
    *("eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "pow", "mod", "floordiv"),
}
_LOOKS_UP = {"isin", "map", "replace"}
_ACCESSED = {
    "str": {"strip", "lower", "upper", "len", "contains", "startswith", "endswith", "slice", "replace", "zfill"},
    "dt": {"year", "quarter", "month", "day", "hour", "minute", "dayofweek", "weekday", "days", "total_seconds"},
}
_ORDER_OPTIONS = {"method", "limit"}
_REPLACES = {"fillna", "where", "mask", "clip", "replace", "map"}


def dtype_may_show(tree: ast.expr, has_short_floats: bool) -> bool:
    """Whether one row can change how the others compare or are spelt.

    pandas widens a whole column to take one value that its dtype cannot hold, as in k.where(flag, 0.5).
    """
    calls = [
        (node.func.attr, node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
    ]
    if not has_short_floats and all(method != "astype" for method, _ in calls):
        return False
    return any(
        not isinstance(value, ast.Constant) or isinstance(value.value, float)
        for method, call in calls
        if method in _REPLACES
        for value in [*call.args[method in ("where", "mask") :], *(option.value for option in call.keywords)]
    )


class Elementwise:
    """Only what is listed here passes. Anything else may still be row-wise, and has to be tried on the data."""

    def __init__(self, columns: Container[str], namespace: Mapping[str, Any], wrappers: Container[str]) -> None:
        self.columns = columns
        self.namespace = namespace
        self.wrappers = wrappers

    def holds_for(self, node: ast.expr) -> bool:
        node = self._unwrapped(node)
        if isinstance(node, ast.Name):
            return node.id in self.columns or np.isscalar(self.namespace.get(node.id))
        if isinstance(node, ast.UnaryOp):
            return self.holds_for(node.operand)
        if isinstance(node, ast.BinOp):
            return not isinstance(node.op, ast.MatMult) and self.holds_for(node.left) and self.holds_for(node.right)
        if isinstance(node, ast.Compare):
            is_membership = isinstance(node.ops[0], (ast.In, ast.NotIn))
            return not is_membership and all(map(self.holds_for, [node.left, *node.comparators]))
        if isinstance(node, ast.Attribute):
            return self._is_accessed(node)
        if isinstance(node, ast.Call):
            return self._holds_for_call(node)
        return isinstance(node, ast.Constant)

    def _unwrapped(self, node: ast.expr) -> ast.expr:
        while isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in self.wrappers:
            node = node.args[0]
        return node

    def _reads_no_column(self, node: ast.expr) -> bool:
        return not any(isinstance(part, ast.Name) and part.id in self.columns for part in ast.walk(node))

    def _is_accessed(self, node: ast.Attribute) -> bool:
        accessor = self._unwrapped(node.value)
        if not isinstance(accessor, ast.Attribute):
            return False
        if accessor.attr == "cat":  # the levels of anything but a column may depend on the rows
            return node.attr == "codes" and isinstance(self._unwrapped(accessor.value), ast.Name)
        return node.attr in _ACCESSED.get(accessor.attr, ()) and self.holds_for(accessor.value)

    def _holds_for_call(self, call: ast.Call) -> bool:
        if any(option.arg in _ORDER_OPTIONS or option.arg is None for option in call.keywords):
            return False
        options = [option.value for option in call.keywords]
        arguments = [*call.args, *options]
        if isinstance(call.func, ast.Attribute):
            if call.func.attr in _LOOKS_UP or self._is_accessed(call.func):
                is_table = all(self._reads_no_column(one) and not self._is_function(one) for one in arguments)
                return is_table and (self._is_accessed(call.func) or self.holds_for(call.func.value))
            if call.func.attr == "astype":
                return all(map(self._reads_no_column, arguments)) and self.holds_for(call.func.value)
            return call.func.attr in _METHODS and all(map(self.holds_for, [call.func.value, *arguments]))
        function = self.namespace.get(call.func.id) if isinstance(call.func, ast.Name) else None
        if isinstance(function, KeepingIntegers):
            return all(map(self.holds_for, arguments))
        if function is pd.cut and len(call.args) == 2:
            has_edges = isinstance(call.args[1], (ast.List, ast.Tuple))
            return has_edges and all(map(self._reads_no_column, arguments[1:])) and self.holds_for(call.args[0])
        if not any(function is known for known in _FUNCTIONS):
            is_ufunc = isinstance(function, np.ufunc) and function.signature is None
            return is_ufunc and all(map(self.holds_for, arguments))
        if getattr(function, "__is_stateful_transform__", False):
            return bool(call.args) and self.holds_for(call.args[0]) and all(map(self._reads_no_column, arguments[1:]))
        return all(map(self.holds_for, arguments))

    def _is_function(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Lambda) or (isinstance(node, ast.Name) and callable(self.namespace.get(node.id)))
