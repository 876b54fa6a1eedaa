"""Sparse matrices and pandas objects, as plain arrays and values."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.errors import MissingExtraError
from ...core.matrices import Array
from .scalars import Fields, period_dtype, zone_name, zone_of

_NULLABLE = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def take_apart(value: Any) -> tuple[str, Fields] | None:
    """The tag and fields of a container, or None if it is not one."""
    if sparse.issparse(value):
        rows = value.tocsr()
        return "csr", {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": rows.shape}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OT":
        return "objects", {"items": value.ravel().tolist(), "shape": value.shape}
    if isinstance(value, pd.Index):
        return _index_apart(value)
    if isinstance(value, pd.Series):
        return "series", {"values": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        columns = [_values(value.iloc[:, place]) for place in range(value.shape[1])]
        return "frame", {"columns": columns, "index": value.index, "names": value.columns}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _column_apart(value)
    return None


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _index_apart(index: pd.Index) -> tuple[str, Fields]:
    if isinstance(index, pd.RangeIndex):
        return "range_index", {"start": index.start, "stop": index.stop, "step": index.step, "name": index.name}
    if isinstance(index, pd.MultiIndex):
        return "multi_index", {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)}
    frequency = index.freqstr if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)) else None
    return "index", {"values": _values(index), "name": index.name, "frequency": frequency}


def _column_apart(column: Any) -> tuple[str, Fields] | None:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", {"codes": column.codes, "categories": column.categories, "ordered": bool(column.ordered)}
    if isinstance(dtype, pd.StringDtype):
        items = column.to_numpy(dtype=object, na_value=None).tolist()
        return "strings", {"items": items, "storage": dtype.storage, "nullable": dtype.na_value is pd.NA}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned_times", {"utc": column.tz_convert(None).to_numpy(), "zone": zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": column.asi8, "unit": column.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": column.left, "right": column.right, "closed": column.closed}
    if type(column) in _NULLABLE.values():
        filled = column.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "nullable", {"values": filled, "missing": np.asarray(column.isna())}
    if isinstance(dtype, pd.ArrowDtype):
        return _arrow_apart(column.__arrow_array__())
    return None


def _arrow_apart(column: Any) -> tuple[str, Fields]:
    """Plain values, which open without pyarrow, where they give the column back; and else Arrow's own stream."""
    import pyarrow

    if not pyarrow.types.is_nested(column.type):
        with contextlib.suppress(pyarrow.ArrowException, TypeError, ValueError, OverflowError):
            fields = {"values": _values(column.to_pandas(integer_object_nulls=True)), "kind": str(column.type)}
            if not pyarrow.types.is_dictionary(column.type) and _arrow(**fields).__arrow_array__().equals(column):
                return "arrow", fields
    table = pyarrow.table({"values": column})
    sink = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return "arrow_stream", {"content": np.frombuffer(sink.getvalue(), dtype=np.uint8)}


def _csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
    matrix = sparse.csr_matrix((data, indices, indptr), shape=shape)
    matrix.check_format(full_check=True)  # scipy's products trust the indices
    return matrix


def _objects(items: list[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        with contextlib.suppress(ValueError):  # the labels are whole without it, and pandas renames frequencies
            index = type(index)(index, freq=frequency)
    return index


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    places = pd.RangeIndex(len(index))
    frame = pd.DataFrame({place: _series(values, places) for place, values in enumerate(columns)}, index=places)
    return frame.set_axis(index).set_axis(names, axis=1)


def _strings(items: list[str | None], storage: str, nullable: bool) -> Any:
    for backend in (storage, "python"):
        with contextlib.suppress(ImportError, TypeError, ValueError):
            return pd.array(items, pd.StringDtype(backend) if nullable else pd.StringDtype(backend, na_value=np.nan))
    values = _objects(items, (len(items),))  # before pandas 2.3, such text is held as objects
    values[pd.isna(values)] = np.nan
    return values


def _arrow(values: Any, kind: str) -> Any:
    try:
        import pyarrow
    except ImportError:
        return values
    column = pyarrow.array(values, from_pandas=True)
    if decimal := re.fullmatch(r"decimal128\((\d+), (-?\d+)\)", kind):
        column = column.cast(pyarrow.decimal128(int(decimal[1]), int(decimal[2])))
    elif zoned := re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", kind):
        column = column.cast(pyarrow.timestamp(zoned[1], zoned[2]))
    else:
        with contextlib.suppress(ValueError):  # a nested type has no short name, and its values tell it
            column = column.cast(pyarrow.type_for_alias(kind))
    return pd.arrays.ArrowExtensionArray(column)


def _arrow_stream(content: Array) -> Any:
    try:
        import pyarrow
    except ImportError as error:
        raise MissingExtraError("This result's index is of an Arrow type, so it needs pyarrow to open.") from error
    table = pyarrow.ipc.open_stream(content.tobytes()).read_all()
    table.validate(full=True)  # Arrow's kernels trust the offsets
    return pd.arrays.ArrowExtensionArray(table["values"])


BUILDERS: dict[str, Callable[..., Any]] = {
    "csr": _csr,
    "objects": _objects,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels=levels, codes=codes, names=names),
    "index": _index,
    "series": _series,
    "frame": _frame,
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "strings": _strings,
    "zoned_times": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone_of(zone)).array,
    "periods": lambda ordinals, unit: pd.arrays.PeriodArray(ordinals, dtype=period_dtype(unit)),
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "nullable": lambda values, missing: _NULLABLE[values.dtype.kind](values, missing),
    "arrow": _arrow,
    "arrow_stream": _arrow_stream,
}
