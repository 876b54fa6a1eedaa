"""The parts of a term that read no column: the caller's own names, formulaic's transforms and Python's built-ins."""

from __future__ import annotations

import ast
import builtins
from typing import Any, NamedTuple

import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..core.errors import FormulaError, briefly, suggestion
from ..frames.lookup import missing_column
from ..frames.reader import Reader
from .syntax import display, unmask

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
