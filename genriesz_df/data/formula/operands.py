"""A column as a term sees it: in its own pandas dtype, with checks on the arithmetic that is done to it."""

from __future__ import annotations

import datetime
import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import messages
from ...core.errors import DataError, listed, shown
from ...core.matrices import Array
from ...core.notices import Log
from ..frames.columns import OBJECT, Values, is_categorical, is_category_dtype, is_numeric

# Checks on the operators inside a term, where pandas would give a number that is not what was meant.


EXACT_INTEGERS = 2**53


def ordered(value: Any) -> Any:
    """One side of '<' or '>': text would be compared by the alphabet."""
    if not isinstance(value, pd.Series) or not len(value) or getattr(value.dtype, "ordered", False):
        return value
    if isinstance(value.iloc[0], str):
        raise DataError(
            f"Labels such as {value.iloc[0]!r} have no order. List the wanted ones with .isin([...]), or make the "
            "column numbers or an ordered categorical."
        )
    return value


def check_compared(term: str, name: str, wanted: list[Any], levels: list[Any], declared: list[Any], log: Log) -> None:
    """A label that the column lacks would give a term of zeros. A `declared` level with no rows is no misspelling."""
    absent = [value for value in wanted if value not in levels]
    if not levels or not absent:
        return
    notice = messages.compared_with_absent_labels(term, name, listed(absent), listed(levels))
    has_labels = any(isinstance(level, str) for level in levels)
    is_declared = all(value in declared for value in absent)
    if has_labels and not is_declared and not all(isinstance(value, str) for value in absent):
        raise DataError(f"{notice} Compare with one of those, or use read_stata(..., convert_categoricals=False).")
    if len(absent) == len(wanted) and not is_declared:
        raise DataError(f"{notice} Compare with one of those.")
    log.tell(notice)


def has_long_integers(column: pd.Series) -> bool:
    if column.dtype.kind not in "iu" or not column.notna().any():
        return False
    return max(int(column.max()), -int(column.min())) > EXACT_INTEGERS


def check_exact(term: str, name: str, column: pd.Series) -> None:
    """'//' and '%' take digits off an identifier, and float64 does not hold all the digits of a long one."""
    if has_long_integers(column):
        raise DataError(
            f"{term} does arithmetic on {name!r}, whose values, such as {shown(column.max())}, are too long to be "
            "exact in a formula. Compute the term as a column first."
        )


# Arithmetic on integers is done in float64 and gives integers again, so that 6001 // 1000 is spelt '6'.


# In numpy, each of these gives integers for integers.
_CLOSED_FUNCTIONS = (
    *(np.add, np.subtract, np.multiply, np.floor_divide, np.remainder, np.fmod, np.power),
    *(np.negative, np.positive, np.square, np.sign, np.round, np.around),
)
CLOSED_METHODS = {"add", "sub", "subtract", "mul", "multiply", "floordiv", "mod", "pow", "round"}


def is_closed(function: Any) -> bool:
    return any(function is known for known in _CLOSED_FUNCTIONS)


def as_integers(result: Any, inputs: Iterable[Any]) -> Any:
    """The result in int64, if all the inputs were integers and float64 held it exactly."""
    if getattr(getattr(result, "dtype", None), "kind", "") != "f" or not all(map(_is_integer, inputs)):
        return result
    is_nullable = not isinstance(result.dtype, np.dtype)
    values = result.to_numpy(dtype=float, na_value=0.0) if is_nullable else np.asarray(result)
    if not np.all((np.abs(values) <= EXACT_INTEGERS) & (values == np.rint(values))):
        return result
    if not isinstance(result, pd.Series):
        return result.astype(np.int64)
    whole: Any = values.astype(np.int64)
    if is_nullable:
        whole = pd.arrays.IntegerArray(whole, np.array(result.isna()))
    return pd.Series(whole, index=result.index, name=result.name, copy=False)


def _is_integer(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    return isinstance(value, int) or getattr(dtype, "kind", "") in ("b", "i", "u")


# A column as a term sees it: in its own pandas dtype, with any arithmetic done in float64.


# These only compare or select, so they lose nothing in the column's own dtype.
_EXACT_UFUNCS = {
    *(np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
    *(np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert),
    *(np.isnan, np.isinf, np.isfinite, np.maximum, np.minimum, np.fmax, np.fmin, np.absolute, np.fabs),
}
_NUMPY_ARITHMETIC = {
    *("sum", "nansum", "mean", "nanmean", "average", "prod", "nanprod", "std", "nanstd", "var", "nanvar"),
    *("dot", "einsum", "norm", "diff", "polyval", "sinc", "piecewise", "round", "around"),
}
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_ARITHMETIC_METHODS = (
    *("div", "rdiv", "divide", "subtract", "multiply", "dot", "round", "__round__", "groupby"),
    *("mean", "std", "var", "sem", "prod", "skew", "kurt", "cov", "corr"),
)


class Operand(pd.Series):
    """A Series whose arithmetic is in float64, also inside the user's own functions.

    Comparisons, masks and methods are pandas' own. Where pandas refuses them on a category, they work on its values.
    Each method runs on a plain Series and wraps its result, since pandas' own code relies on its own operators.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_as_pandas, options["out"]))
        convert = _compared_values if ufunc in _EXACT_UFUNCS else number
        result = getattr(ufunc, method)(*map(convert, inputs), **options)
        return operand(as_integers(result, inputs) if is_closed(ufunc) and not options else result)

    def __neg__(self) -> Any:
        return operand(as_integers(-signed(self), [self]))

    def __invert__(self) -> Any:
        return operand(~truth(self))

    def map(self, *arguments: Any, **options: Any) -> Any:
        if self.dtype.kind == "b" and arguments and type(arguments[0]) is dict:  # pandas would not find True under 1
            table = {bool(key): value for key, value in arguments[0].items() if key in (0, 1)}
            arguments = (table, *arguments[1:])
        return operand(_as_pandas(self).map(*arguments, **options))

    def sum(self, *arguments: Any, **options: Any) -> Any:
        column = _as_pandas(self) if self.dtype.kind in "biu" else number(self)  # a count stays whole
        return column.sum(*arguments, **options)


@dataclass(frozen=True)
class KeepingIntegers:
    """An elementwise `function` that gives integers for integers. `convert` widens its arguments."""

    function: Callable[..., Any]
    convert: Callable[[Any], Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        options = {keyword: self.convert(value) for keyword, value in options.items()}
        return as_integers(self.function(*map(self.convert, arguments), **options), arguments)


def operand(value: Any) -> Any:
    """What a call or an accessor gave, such as the int8 of .cat.codes, made safe for arithmetic."""
    if isinstance(value, (pd.Series, np.ndarray)) and isinstance(value.dtype, np.dtype):
        is_small_integer = value.dtype.kind in "iu" and value.dtype.itemsize < 8
        value = _cast(value, np.int64) if is_small_integer else value
    return Operand(value) if type(value) is pd.Series else value


def plain(value: Any) -> Any:
    """A category's values, as numbers or as text."""
    if isinstance(value, pd.Categorical):
        return np.asarray(value)
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        values = np.asarray(value)
        return pd.Series(values, index=value.index, dtype=OBJECT if values.dtype == OBJECT else None)
    return _as_pandas(value)


def number(value: Any) -> Any:
    """Numbers and truth values as float64, so that True + True is 2 and nothing overflows."""
    if type(value) in (list, tuple):
        return type(value)(number(part) if np.ndim(part) else part for part in value)
    value = plain(value)
    return _cast(value, np.float64) if _kind(value) in ("b", "i", "u", "f") else value


def signed(value: Any) -> Any:
    """What a sign can be put before. A float needs no more digits for that."""
    return _as_pandas(value) if _kind(value) == "f" else number(value)


def truth(value: Any) -> Any:
    """0 and 1 as False and True, so that ~1 is not -2."""
    value = plain(value)
    if _kind(value) in ("b", ""):
        return value
    if not np.isin(np.asarray(value), (0, 1)).all():
        raise DataError(
            "'~', '&', '|' and masks take columns of 0 and 1. Compare first, with brackets: (x > 0) & (z == 0)."
        )
    return value == 1


def does_arithmetic(function: Any) -> bool:
    """Whether a library's function would compute in float32, or in float16, if it were given small types."""
    if isinstance(function, np.ufunc):
        return function not in _EXACT_UFUNCS
    library = (getattr(function, "__module__", None) or "").partition(".")[0]
    if library == "formulaic":
        return getattr(function, "__is_stateful_transform__", False)
    return library == "scipy" or (library == "numpy" and getattr(function, "__name__", "") in _NUMPY_ARITHMETIC)


def widened(value: Any) -> Any:
    """An argument of such a function. Its options, such as a degree, stay as they are."""
    return value if isinstance(value, np.generic) else number(value)


def has_numeric_levels(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "fiub"


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _as_pandas(value: Any) -> Any:
    return pd.Series(value) if isinstance(value, Operand) else value


def _cast(value: Any, scalar_type: type) -> Any:
    """Series.astype would change the warning filters for a moment, which is not safe on threads."""
    if not isinstance(value.dtype, np.dtype):
        return value.astype("Float64")  # a nullable column keeps its gaps
    if value.dtype == scalar_type:
        return value
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy().astype(scalar_type), index=value.index, name=value.name, copy=False)
    return value.astype(scalar_type)


def _compared_values(value: Any) -> Any:
    return plain(value) if has_numeric_levels(value) else _as_pandas(value)


def _delegated(name: str) -> Callable[..., Any]:
    def method(self: Operand, *arguments: Any, **options: Any) -> Any:
        column = self if options.get("inplace") else _as_pandas(self)
        options = {keyword: _as_pandas(value) for keyword, value in options.items()}
        return operand(getattr(pd.Series, name)(column, *map(_as_pandas, arguments), **options))

    return method


def _arithmetic(name: str) -> Callable[..., Any]:
    keeps_integers = bool({name.strip("_"), name.strip("_").removeprefix("r")} & CLOSED_METHODS)

    def method(self: Operand, *arguments: Any, **options: Any) -> Any:
        wide = arguments if name == "groupby" else tuple(map(widened, arguments))
        result = getattr(number(self), name)(*wide, **options)
        return operand(as_integers(result, [self, *arguments, *options.values()]) if keeps_integers else result)

    return method


def _comparison(name: str) -> Callable[..., Any]:
    def method(self: Operand, other: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(self.dtype, np.dtype) and self.dtype.kind == "M" and type(other) is datetime.date:
            other = pd.Timestamp(other)  # as the column's own dates were converted
        try:
            return operand(getattr(_as_pandas(self), name)(_as_pandas(other), *arguments, **options))
        except TypeError:
            if name.strip("_") in ("eq", "ne"):
                return operand(getattr(plain(self), name)(plain(other), *arguments, **options))
            return operand(getattr(_compared_values(self), name)(_compared_values(other), *arguments, **options))

    return method


def _replacement(name: str) -> Callable[..., Any]:
    """A method that puts other values in some rows. A category stays one, and gains the levels that it needs."""

    def method(self: Operand, *arguments: Any, **options: Any) -> Any:
        if options.get("inplace"):
            return getattr(pd.Series, name)(self, *arguments, **options)
        column = _as_pandas(self)
        if name in ("where", "mask") and arguments:
            arguments = (truth(arguments[0]), *arguments[1:])
        if name == "fillna" and self.dtype.kind == "f" and arguments and isinstance(arguments[0], bool):
            filled = column.fillna(float(arguments[0]))  # truth values with gaps are held as floats
            return operand(filled == 1 if filled.isin((0, 1)).all() else filled)
        try:
            return operand(_without_objects(getattr(column, name)(*map(_as_pandas, arguments), **options), column))
        except (TypeError, ValueError):
            if not isinstance(self.dtype, pd.CategoricalDtype) or (name == "clip" and not has_numeric_levels(self)):
                raise
        result = getattr(plain(self), name)(*map(plain, arguments), **options)
        new_values = [*arguments[name in ("where", "mask") :], *options.values()]
        if any(isinstance(new, (pd.Series, np.ndarray)) and _kind(new) in "fiub" for new in new_values):
            return operand(result)  # another column's numbers are no levels
        return Operand(_with_levels(result, self.dtype), index=self.index)

    return method


def _without_objects(result: pd.Series, column: pd.Series) -> pd.Series:
    """Truth values among numbers, which pandas holds as objects, are 0 and 1."""
    if column.dtype.kind not in "fiub" or result.dtype != OBJECT:
        return result
    is_numbers = all(isinstance(value, (int, float, np.number, np.bool_)) for value in result.unique())
    return _cast(result, np.float64) if is_numbers else result


def _with_levels(values: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """New labels have no place in an order, so the result has none."""
    known = dtype.categories.tolist()
    new = [level for level in values.dropna().unique().tolist() if level not in known]
    return pd.Categorical(values, categories=known + new)


def _define(name: str, method: Callable[..., Any]) -> None:
    setattr(Operand, name, functools.wraps(getattr(pd.Series, name))(method))


for _name in dir(pd.Series):
    _is_method = inspect.isfunction(inspect.getattr_static(pd.Series, _name))
    if _is_method and not _name.startswith("_") and _name not in {"pipe", "pop", "update", *vars(Operand)}:
        _define(_name, _delegated(_name))
for _name in ("getitem", "abs", "and", "rand", "or", "ror", "xor", "rxor"):
    _define(f"__{_name}__", _delegated(f"__{_name}__"))
for _name in _OPERATORS:
    for _form in ("{}", "r{}", "__{}__", "__r{}__"):
        _define(_form.format(_name), _arithmetic(_form.format(_name)))
    _define(f"__i{_name}__", _arithmetic(f"__{_name}__"))
for _name in _ARITHMETIC_METHODS:
    _define(_name, _arithmetic(_name))
for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    _define(_name, _comparison(_name))
    _define(f"__{_name}__", _comparison(f"__{_name}__"))
for _name in ("fillna", "where", "mask", "replace", "clip"):
    _define(_name, _replacement(_name))


# The dtype that a column has in the user's frame, given back to its cleaned values when a term reads them.


def term_dtype(column: pd.Series, keeps_na: bool) -> Any:
    """The dtype to give back, or None if the cleaned values will do. With `keeps_na`, a nullable dtype stays one."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype
    if is_category_dtype(dtype):
        return column.array.__arrow_array__().to_pandas().dtype
    if dtype == OBJECT:
        return np.dtype(bool) if pd.api.types.infer_dtype(column, skipna=True) == "boolean" else None
    if isinstance(dtype, pd.StringDtype):
        return dtype if keeps_na else None
    stored = dtype.subtype if isinstance(dtype, pd.SparseDtype) else getattr(dtype, "numpy_dtype", dtype)
    if not isinstance(stored, np.dtype) or stored.kind not in "fiub":
        return None
    if isinstance(dtype, pd.ArrowDtype) and stored.kind == "f":
        stored = np.dtype(np.float64)  # pandas widens Arrow's floats to compare them
    if keeps_na and getattr(dtype, "na_value", None) is pd.NA:
        if stored.kind in "iu":
            return pd.Int64Dtype()
        return pd.Float32Dtype() if stored == np.float32 else pd.Float64Dtype()
    if stored.kind in "iu":
        return np.dtype(np.int64)
    return stored if stored.itemsize < 8 else None


def is_short_float(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "f"


def fits(values: Array, dtype: np.dtype) -> Array:
    """The rows whose value the dtype holds. A changed or a filled row may have a value that it does not."""
    with np.errstate(all="ignore"):
        same = values.astype(dtype) == values
    return same | np.isnan(values) if dtype.kind == "f" else same


def as_operand(values: Values, dtype: Any) -> pd.Series:
    """Always a copy, since the user's function may write into its argument."""
    if is_categorical(values):
        if isinstance(dtype, pd.CategoricalDtype):
            return Operand(_with_all_levels(values, dtype))
        if isinstance(dtype, pd.StringDtype):
            return Operand(np.asarray(values, dtype=object), dtype=dtype)
        if has_numeric_levels(values):
            return operand(pd.Series(np.asarray(values)))
        if values.categories.dtype.kind not in "mM" and not isinstance(values.categories.dtype, pd.PeriodDtype):
            return Operand(np.asarray(values, dtype=object), dtype=OBJECT)
        return Operand(values.categories.array.take(values.codes, allow_fill=True))
    if not is_numeric(values) or dtype is None or isinstance(dtype, (pd.CategoricalDtype, pd.StringDtype)):
        return Operand(values, copy=True)
    if not isinstance(dtype, np.dtype):
        missing = np.isnan(values)
        if dtype.kind == "i" and fits(values[~missing], dtype.numpy_dtype).all():
            return Operand(pd.arrays.IntegerArray(np.where(missing, 0, values).astype(np.int64), missing))
        return Operand(
            pd.arrays.FloatingArray(values.astype(dtype.numpy_dtype if dtype.kind == "f" else float), missing)
        )
    if is_short_float(dtype) or fits(values, dtype).all():
        return Operand(values.astype(dtype), copy=False)
    return Operand(values, copy=True)


def loosened(dtype: Any) -> Any:
    """The dtype for a term that pandas refuses, such as a quantile of a category: only what sets an order stays."""
    if isinstance(dtype, pd.CategoricalDtype):
        is_numbers_in_order = dtype.categories.dtype.kind in "fiub" and dtype.categories.is_monotonic_increasing
        return dtype if dtype.ordered and not is_numbers_in_order else None
    if isinstance(dtype, pd.Int64Dtype):
        return pd.Float64Dtype()
    return dtype if getattr(dtype, "kind", "") == "f" else None


def _with_all_levels(labels: pd.Categorical, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """Unused levels keep their place. Those that the frame never had, such as the one for gaps, come last."""
    levels = dtype.categories
    if not labels.categories.equals(levels):
        place = {level: code for code, level in enumerate(levels.tolist())}
        codes = [place.setdefault(level, len(place)) for level in labels.categories.tolist()]
        if len(place) > len(levels):
            dtype = pd.CategoricalDtype(pd.Index(list(place), tupleize_cols=False), dtype.ordered)
        return pd.Categorical.from_codes(np.array([*codes, -1])[labels.codes], dtype=dtype)
    return pd.Categorical.from_codes(labels.codes.copy(), dtype=dtype)
