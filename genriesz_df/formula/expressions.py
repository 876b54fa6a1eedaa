"""One factor of a formula, ready to be evaluated on any table of cleaned columns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, FormulaError, GRRError, counted, shown
from ..core.limits import MAX_MAGNITUDE
from ..core.matrices import Array
from ..frames.columns import Values, is_categorical, is_numeric, read_labels, read_values
from ..frames.reader import Column, Table, take_table
from ..notices.log import Log
from .syntax import display, mask

State = dict[int, dict[str, Any]]  # what each stateful call, such as bs() or scale(), has learnt


@dataclass(frozen=True)
class Expression:
    """`code` is None for a bare column. `optional` names the columns whose gaps the expression fills itself."""

    label: str
    variables: dict[str, Column]
    code: CodeType | None = None
    namespace: dict[str, Any] = field(default_factory=dict)
    categorical: bool = False
    reference: Any = None
    optional: frozenset[str] = frozenset()
    stateful_calls: int = 0
    declared_levels: list[Any] | None = None

    @property
    def names(self) -> frozenset[str]:
        return frozenset(column.name for column in self.variables.values())

    def new_state(self) -> State:
        return {call: {} for call in range(self.stateful_calls)}

    def evaluate(self, table: Table, state: State | None = None) -> Values:
        """Finite numbers, one column or several, or a Categorical with no gaps. An empty state is filled in."""
        if self.code is None:
            values = table[next(iter(self.variables.values()))]
        else:
            values = self._as_values(self._run(table, self.new_state() if state is None else state), table)
            self._check_complete(values, table)
        if not (is_numeric(values) or is_categorical(values)):
            name = display(mask(self.label)) if self.code is None else f"({self.label})"
            part = "days" if getattr(values.dtype, "kind", "") == "m" else "year"
            raise DataError(
                f"{self.label} holds dates or durations, such as {values[0]}. Convert them to a number, as in "
                f"I({name}.dt.{part}), or write C({name}) for one dummy each."
            )
        return values

    def where_defined(self, table: Table, state: State) -> Array:
        """A numeric expression's values, with NaN in place of those that `evaluate` would refuse."""
        values = self.evaluate(table) if self.code is None else self._as_values(self._run(table, state), table)
        return np.where(np.abs(values) < MAX_MAGNITUDE, values, np.nan)

    def is_row_wise(self, table: Table, state: State | None) -> bool:
        """Whether a row's value stays the same when the other rows change."""
        if self.code is None:
            return True
        table = {column: table[column] for column in self.variables.values()}
        whole = self.evaluate(table, state)
        rows = np.arange(len(whole))
        for subset in (rows[::-1][: max(1, min(len(rows) // 3, 101))], rows[:1], rows[-1:], rows[1:200:7]):
            try:
                part = self.evaluate(take_table(table, subset), state) if len(subset) else whole[subset]
            except GRRError:
                return False
            if is_numeric(whole) and is_numeric(part):
                if part.shape != whole[subset].shape or not np.allclose(part, whole[subset], rtol=1e-9, atol=1e-12):
                    return False
            elif not np.array_equal(np.asarray(part, dtype=object), np.asarray(whole[subset], dtype=object)):
                return False
        return True

    def _run(self, table: Table, state: State) -> Any:
        assert self.code is not None
        columns = {variable: _as_series(table[column]) for variable, column in self.variables.items()}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # values that are not finite get their own error
                return eval(self.code, {**self.namespace, **columns, "_states_": state})
        except GRRError as error:
            raise type(error)(f"In {self.label}: {error}") from None
        except Exception as error:
            text = [column.name for column in self.variables.values() if is_categorical(table[column])]
            hint = f" Column {text[0]!r} holds labels, not numbers." if text else ""
            raise FormulaError(
                f"Cannot evaluate {self.label}: {type(error).__name__}: {error}.{hint} "
                "Mend the term, or compute it as a column first."
            ) from error

    def _as_values(self, result: Any, table: Table) -> Values:
        rows = len(table[next(iter(self.variables.values()))])
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            result = np.column_stack([part for key, part in result.items() if not str(key).startswith("__")])
        if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(rows)):
            result = result.sort_index() if result.index.sort_values().equals(pd.RangeIndex(rows)) else None
        if not isinstance(result, (pd.Series, pd.Categorical)):
            try:
                result = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
            except (TypeError, ValueError):
                result = np.empty(0)
        if result.ndim not in (1, 2) or len(result) != rows or not result.size:
            raise FormulaError(f"{self.label} must give one value for each of the {rows:,} rows. Mend the term.")
        if result.ndim == 2:
            if self.categorical or result.dtype.kind not in "fiub":
                raise FormulaError(f"{self.label} gives several columns that are not numbers. Write a term for each.")
            return result.astype(float) if result.shape[1] > 1 else result[:, 0].astype(float)
        series = pd.Series(result)
        values = (read_labels if self.categorical else read_values)(series, self.label, Log())
        if is_numeric(values) and pd.api.types.infer_dtype(series) == "string":
            raise FormulaError(
                f"{self.label} gives numbers as text, such as {series.iloc[0]!r}. Wrap it in C() for categories, or in "
                "pd.to_numeric() for numbers."
            )
        return values

    def _check_complete(self, values: Values, table: Table) -> None:
        bad: Array = ~(np.abs(values) < MAX_MAGNITUDE) if is_numeric(values) else np.asarray(pd.isna(values))
        bad = np.asarray(bad.any(axis=1)) if bad.ndim == 2 else bad
        if bad.any():
            row = int(np.argmax(bad))
            inputs = ", ".join(f"{column.name} = {shown(table[column][row])}" for column in self.variables.values())
            raise DataError(
                f"{self.label} is infinite, undefined or too large on {counted(bad.sum(), 'row')}, such as the one "
                f"with {inputs}. Leave those rows out, or use a form that is defined there: np.log1p for a log of "
                "zero, wider bins for pd.cut."
            )


def _as_series(values: Values) -> pd.Series:
    if is_categorical(values) and values.categories.dtype.kind in "fiub":
        return pd.Series(np.asarray(values))
    if is_categorical(values) and not values.ordered:
        return pd.Series(np.asarray(values, dtype=object), dtype=object)
    return pd.Series(values, copy=True)  # the user's function may write into its argument
