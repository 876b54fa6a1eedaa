"""Terms that can be seen from their syntax to compute each row from that row alone."""

from __future__ import annotations

import ast
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .operands import KeepingIntegers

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
