"""Resolves a factor's names against the frame and the caller's scope, and mends Python's traps."""

from __future__ import annotations

import ast
import builtins
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import DataError, FormulaError, GRRError, listed, suggestion
from .columns import is_categorical
from .expressions import Expression
from .frames import missing_column
from .reader import Column, Reader
from .syntax import display, unmask

_ABSENT = object()
_FILLS_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_FOREIGN = {"factor": "C", "as.factor": "C", "as_factor": "C", "ln": "np.log", "sqrt": "np.sqrt", "ns": "cr"}


def bind(text: str, reader: Reader, as_labels: bool = False) -> Expression:
    """The expression for a factor's masked text. With `as_labels`, a bare column is read as labels."""
    if text.replace(".", "").isidentifier() and (unmask(text) in reader.names or "." not in text):
        name = unmask(text)
        if name not in reader.names:
            if not _is_column_like(reader.scope.get(name), reader):
                raise missing_column(reader.frame, name)
            reader.adopt(name, reader.scope[name])
        return Expression(name, {"_": Column(name, as_labels)})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _Binder(text, reader).expression()
    except (SyntaxError, RecursionError, MemoryError, UnicodeError) as error:
        if text.startswith("as.factor("):
            raise FormulaError(f"as.factor() is R's spelling. Write C{display(text[9:])}.") from None
        raise FormulaError(
            f"Cannot read the term {display(text)[:200]}: {error}. Mend it, or make it a column."
        ) from None


def _is_column_like(value: Any, reader: Reader) -> bool:
    return isinstance(value, pd.Series) or getattr(value, "shape", None) == (len(reader.frame),)


def _number(value: Any) -> Any:
    """Truth values and small integers as float64, so that True + True is 2 and nothing overflows."""
    return value.astype(float) if getattr(getattr(value, "dtype", None), "kind", "") in ("b", "i", "u") else value


def _truth(value: Any) -> Any:
    if getattr(getattr(value, "dtype", None), "kind", "") != "f":
        return value
    if not np.isin(value, (0, 1)).all():
        raise DataError("'~', '&' and '|' take columns of 0 and 1. Compare first, with brackets: (x > 0) & (z == 0).")
    return value == 1


def _call(function: str, argument: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), [argument], [])


def _root(node: ast.expr) -> ast.expr:
    while isinstance(node, (ast.Attribute, ast.Subscript)):
        node = node.value
    return node


class _Binder(ast.NodeTransformer):
    def __init__(self, text: str, reader: Reader) -> None:
        self.reader, self.label = reader, display(text)
        self.tree = ast.parse(text, mode="eval").body
        self.variables: dict[str, Column] = {}
        self.namespace: dict[str, Any] = {"_number_": _number, "_truth_": _truth}
        self.filled: set[str] = set()
        self.required: set[str] = set()
        self.stateful_calls = 0
        self.local = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(self.tree)
            if isinstance(node, ast.arg) or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }

    def expression(self) -> Expression:
        tree, reference = self.tree, None
        categorical = isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id == "C"
        if isinstance(tree, ast.Call) and categorical:
            if not tree.args:
                raise FormulaError(f"{self.label} names no column. Write C(column).")
            reference = self._reference(tree)
            tree = tree.args[0]
        body = self._column(tree, as_labels=categorical) or self.visit(tree)
        if not self.variables:
            raise FormulaError(f"The term {self.label} reads no column of the data. Take it out, or mend its names.")
        is_bare = isinstance(body, ast.Name)
        code = None if is_bare else compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")
        optional = frozenset(self.filled - self.required)
        return Expression(
            self.label, self.variables, code, self.namespace, categorical, reference, optional, self.stateful_calls
        )

    def _reference(self, call: ast.Call) -> Any:
        """The reference level that C() names. Any full coding spans the same space, so nothing else matters."""
        options = dict(zip(("contrasts",), call.args[1:])) | {option.arg: option.value for option in call.keywords}
        values = {name: self._constant(node) for name, node in options.items()}
        coding = values.get("contrasts")
        coding = coding() if isinstance(coding, type) and coding.__name__ != "CustomContrasts" else coding
        if coding is not None and (not hasattr(coding, "get_drop_field") or hasattr(coding, "contrast_names")):
            raise FormulaError(f"{self.label} gives its own contrasts. Use contr.treatment('level'), or make columns.")
        base = getattr(coding, "base", None)
        if base is not None and type(base).__module__.partition(".")[0] != "formulaic":
            return base
        return next(iter(values.get("levels") or ()), None)

    def _constant(self, node: ast.expr) -> Any:
        names = {name.id: self._lookup(name.id) for name in ast.walk(node) if isinstance(name, ast.Name)}
        for name, value in names.items():
            if value is _ABSENT:
                raise missing_column(self.reader.frame, unmask(name))
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), names)
        except Exception as error:
            if isinstance(node, ast.Attribute) and suggestion(ast.unparse(node), self.reader.names):
                raise missing_column(self.reader.frame, ast.unparse(node)) from None
            raise FormulaError(f"Cannot evaluate {display(ast.unparse(node))} in {self.label}: {error!r}.") from error

    def _lookup(self, identifier: str, called: bool = False) -> Any:
        name = unmask(identifier)
        scopes = (
            (TRANSFORMS,) if called and name == "I" else (self.reader.scope, TRANSFORMS, vars(builtins), {"pd": pd})
        )
        for scope in scopes:
            if name in scope and (not called or callable(scope[name])):
                return scope[name]
        return _ABSENT

    def _is_column(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and node.id not in self.local and unmask(node.id) in self.reader.names

    def _column(self, node: ast.expr, as_labels: bool = False, fills_gaps: bool = False) -> ast.Name | None:
        """A variable for `node` if it is a column, or the caller's own Series."""
        root = _root(node)
        if not isinstance(root, ast.Name) or root.id in self.local:
            return None
        if self._is_column(node):
            name = unmask(root.id)
        elif any(self._is_column(part) for part in ast.walk(node) if isinstance(part, ast.expr)):
            return None
        elif _is_column_like(value := self._constant(node), self.reader):
            name = self.reader.adopt(display(ast.unparse(node)), value)
        else:
            return None
        (self.filled if fills_gaps else self.required).add(name)
        variable = f"_column{len(self.variables)}_"
        self.variables[variable] = Column(name, as_labels)
        return ast.Name(variable, ast.Load())

    def _hold(self, value: Any) -> ast.Name:
        variable = f"_value{len(self.namespace)}_"
        self.namespace[variable] = value
        return ast.Name(variable, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local:
            return node
        return self._column(node) or self._hold(self._lookup(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name) and not hasattr(pd.Series, node.attr):
            # With a column called np, np.log is still numpy's.
            module = self._lookup(node.value.id)
            if self._is_column(node.value) and isinstance(module, ModuleType):
                return ast.Attribute(self._hold(module), node.attr, ast.Load())
        owner = self._column(node.value, node.attr in ("str", "cat"), node.attr in _FILLS_GAPS)
        if owner is not None:
            return ast.Attribute(owner, node.attr, ast.Load())
        return self._column(node) or self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        return self._column(node) or self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> Any:
        if isinstance(node.func, ast.Name) and node.func.id not in self.local:
            name = unmask(node.func.id)
            if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
                self.reader.series(column := str(node.args[0].value))
                self.variables[variable := f"_column{len(self.variables)}_"] = Column(column)
                self.required.add(column)
                return ast.Name(variable, ast.Load())
            function = self._function(name)
            node.func = self._hold(function)
        else:
            function = None
            if isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and len(node.args) == 1:
                node.func.value = self._compared(node.func.value, node.args[0])
            node.func = self.visit(node.func)
        fills_gaps = isinstance(node.func, ast.Attribute) and node.func.attr in _FILLS_GAPS
        node.args = [self._column(argument, fills_gaps=fills_gaps) or self.visit(argument) for argument in node.args]
        node.keywords = [ast.keyword(option.arg, self.visit(option.value)) for option in node.keywords]
        if getattr(function, "__is_stateful_transform__", False):
            self._keep_state(node, function)
        return node

    def _function(self, name: str) -> Any:
        function = self._lookup(name, called=True)
        if function is _ABSENT:
            hint = f" Write {_FOREIGN[name]}()." if name in _FOREIGN else suggestion(name, TRANSFORMS)
            raise FormulaError(f"{self.label} calls {name}(), which is not defined.{hint or ' Define it first.'}")
        if function is TRANSFORMS["lag"]:
            raise FormulaError(
                f"{self.label} depends on the order of the rows. Make the lag a column first, as in "
                "data.groupby('unit')['x'].shift()."
            )
        if function in (TRANSFORMS["C"], TRANSFORMS["hashed"]):
            raise FormulaError(f"In {self.label}, a category must be C(...) around the whole factor, as in C(g):x.")
        return function

    def _keep_state(self, call: ast.Call, function: Any) -> None:
        state = ast.Subscript(ast.Name("_states_", ast.Load()), ast.Constant(self.stateful_calls), ast.Load())
        call.keywords.append(ast.keyword("_state", state))
        self.stateful_calls += 1
        if function is TRANSFORMS["bs"] and all(option.arg != "extrapolation" for option in call.keywords):
            call.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.BitXor):
            meant = self.label.replace(" ^ ", "**").replace("^", "**")
            raise FormulaError(f"In {self.label}, '^' is Python's exclusive or, not a power. Write {meant}.")
        convert = "_truth_" if isinstance(node.op, (ast.BitAnd, ast.BitOr)) else "_number_"
        return ast.BinOp(_call(convert, self.visit(node.left)), node.op, _call(convert, self.visit(node.right)))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        convert = "_truth_" if isinstance(node.op, ast.Invert) else "_number_"
        return ast.UnaryOp(node.op, _call(convert, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> Any:
        if len(node.ops) == 1:
            exact = isinstance(node.ops[0], (ast.Eq, ast.NotEq))
            left, right = node.left, node.comparators[0]
            node.left, node.comparators = (self._compared(left, right, exact), [self._compared(right, left, exact)])
        return self.generic_visit(node)

    def _compared(self, node: ast.expr, other: ast.expr, exact: bool = True) -> ast.expr:
        """A column that is compared with constants: labels that it lacks would give an all-zero term."""
        is_constant = not any(self._is_column(part) for part in ast.walk(other) if isinstance(part, ast.expr))
        if not (exact and is_constant and isinstance(node, ast.Name) and self._is_column(node)):
            return node
        try:
            constant = self._constant(other)
        except GRRError:
            return node
        wanted = list(constant) if isinstance(constant, (list, tuple, set)) else [constant]
        if not all(isinstance(value, (str, int, float)) for value in wanted):
            return node
        name = unmask(node.id)
        dtype = self.reader.series(name).dtype
        needs_labels = isinstance(dtype, pd.CategoricalDtype) or any(
            isinstance(value, str) or abs(value) > 2**53 for value in wanted
        )
        if dtype.kind in "mM" or not (needs_labels or is_categorical(self.reader.read(Column(name)))):
            return node
        levels = self.reader.labels(name).categories.tolist()
        if levels and not any(value in levels for value in wanted):
            raise DataError(
                f"{self.label} compares {name!r} with {listed(wanted)}, which it never holds: its values are "
                f"{listed(levels)}. Compare with one of those, or use read_stata(..., convert_categoricals=False)."
            )
        variable = self._column(node, as_labels=True)
        assert variable is not None
        self.local.add(variable.id)
        return variable
