"""Any table as a pandas frame: Arrow's, polars' and Dask's. pyarrow is not needed."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import DataError, MissingExtraError

# Arrow tables, streams and columns as pandas would hold them. pyarrow is imported only when they are met.


_WITHOUT_VIEWS = {"string_view": "large_string", "binary_view": "large_binary"}  # pandas cannot compute on views
_ENCODINGS = ("dictionary<", "run_end_encoded<", *_WITHOUT_VIEWS)
_NULLABLE = {
    "bool": pd.BooleanDtype(),
    **{f"int{bits}": pd.api.types.pandas_dtype(f"Int{bits}") for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": pd.api.types.pandas_dtype(f"UInt{bits}") for bits in (8, 16, 32, 64)},
}


def is_arrow(data: Any) -> bool:
    """Whether Arrow can read it: a table, batch, stream, dataset, scanner or array, of any library."""
    if isinstance(data, (pd.Series, pd.DataFrame)):
        return False
    return hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__") or _is_scanned(data)


def from_arrow_table(data: Any, keyword: str) -> pd.DataFrame:
    return _as_pandas(_whole_table(data, keyword))


def from_arrow_array(values: Any) -> Any:
    pa = _pyarrow()
    if not isinstance(values, (pa.Array, pa.ChunkedArray)):
        values = pa.array(values) if hasattr(values, "__arrow_c_array__") else pa.chunked_array(values)
    column = _as_pandas(pa.table({"values": values}))["values"]
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def decoded(column: pd.Series) -> pd.Series:
    """A pandas column, out of any Arrow encoding on which pandas cannot compute."""
    if not isinstance(column.dtype, pd.ArrowDtype) or not str(column.dtype).startswith(_ENCODINGS):
        return column
    values = from_arrow_array(column.array.__arrow_array__())
    if isinstance(values, pd.Categorical) and not values.ordered:
        values = values.reorder_categories(values.categories.sort_values())  # as pandas sorts such a column
    return pd.Series(values, index=column.index, name=column.name)


def _pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError as error:
        raise MissingExtraError("Reading Arrow data needs pyarrow: pip install pyarrow") from error
    return pyarrow


def _is_scanned(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow") and hasattr(data, "to_table")


def _whole_table(data: Any, keyword: str) -> Any:
    pa = _pyarrow()
    if isinstance(data, pa.Table):
        return data
    if isinstance(data, pa.RecordBatch):
        return pa.Table.from_batches([data])
    read_once = "A stream can be read only once: keep table = pyarrow.table(stream), and pass that to each call."
    try:
        table = data.to_table() if _is_scanned(data) else pa.table(data)
    except (pa.ArrowException, OSError) as error:
        if "non-struct" in str(error):
            raise DataError(f"{keyword}= is one Arrow column. Give a table of named columns.") from None
        advice = f" {read_once}" if any(word in str(error) for word in ("already", "closed")) else ""
        raise DataError(f"{keyword}= could not be read as an Arrow table: {error}.{advice}") from error
    if not table.num_rows and not hasattr(data, "files"):
        raise DataError(f"{keyword}= gave no rows: it is empty, or is a stream that was read before. {read_once}")
    return table


def _as_pandas(table: Any) -> pd.DataFrame:
    pa = _pyarrow()
    names = table.schema.names
    columns = [_plain(column) for column in table.columns]
    if len(set(names)) == len(names):
        plain = pa.Table.from_arrays(columns, names=names, metadata=_pandas_metadata(table))
        frame = plain.to_pandas(types_mapper=_pandas_dtype)
    else:
        numbered = pa.Table.from_arrays(columns, names=[str(place) for place in range(len(names))])
        frame = numbered.to_pandas(types_mapper=_pandas_dtype).set_axis(names, axis=1)
    for place, dtype in enumerate(frame.dtypes):
        if dtype in _NULLABLE.values() and not frame.iloc[:, place].hasnans:
            frame.isetitem(place, frame.iloc[:, place].to_numpy(dtype.numpy_dtype))
    return frame


def _pandas_metadata(table: Any) -> dict[str, str] | None:
    """What pandas noted of the index and dtypes, less the Arrow dtypes, which it cannot always read back."""
    noted = table.schema.pandas_metadata
    if noted is None:
        return None
    for column in noted["columns"]:
        if str(column["numpy_type"]).endswith("[pyarrow]"):
            column["numpy_type"] = "object"
    return {"pandas": json.dumps(noted)}


def _pandas_dtype(kind: Any) -> Any:
    """Whole numbers and booleans with gaps keep their kind. What Python cannot hold does no harm until it is used."""
    if str(kind).startswith("date") or _pyarrow().types.is_nested(kind):
        return pd.ArrowDtype(kind)
    return _NULLABLE.get(str(kind))


def _plain(column: Any) -> Any:
    """A chunked array without views or runs, whose dictionary, if it has one, can be pandas' categories."""
    pa = _pyarrow()
    kind = column.type
    if str(kind) in _WITHOUT_VIEWS:
        return column.cast(_WITHOUT_VIEWS[str(kind)])
    if pa.types.is_run_end_encoded(kind):
        return _plain(pa.chunked_array([_expanded(chunk) for chunk in _chunks(column)]))
    if pa.types.is_dictionary(kind):
        return _with_one_dictionary(column)
    return column


def _chunks(column: Any) -> list[Any]:
    return getattr(column, "chunks", [column]) or [_pyarrow().nulls(0, column.type)]


def _expanded(runs: Any) -> Any:
    rows = np.arange(runs.offset, runs.offset + len(runs))
    return _plain(runs.values).take(np.searchsorted(runs.run_ends.to_numpy(), rows, side="right"))


def _with_one_dictionary(column: Any) -> Any:
    """Each chunk may have a dictionary of its own, and that may hold gaps and repeats."""
    pa = _pyarrow()
    import pyarrow.compute as pc

    chunks = _chunks(column)
    dictionaries = [_plain(chunk.dictionary) for chunk in chunks]
    if pa.types.is_nested(dictionaries[0].type) or pa.types.is_null(dictionaries[0].type):
        return pa.chunked_array([own.take(chunk.indices) for own, chunk in zip(dictionaries, chunks)])
    # The longest comes first, so that a chunk which lacks some levels does not set their order.
    levels = pa.concat_arrays(sorted(dictionaries, key=len, reverse=True)).unique()
    levels = levels.filter(pc.invert(levels.is_null(nan_is_null=True)))
    codes = [pc.index_in(own, levels).take(chunk.indices) for own, chunk in zip(dictionaries, chunks)]
    return pa.DictionaryArray.from_arrays(pa.concat_arrays(codes), levels, ordered=column.type.ordered)


# A polars column as pandas would hold it. pyarrow is not needed.


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def from_polars(column: Any) -> Any:
    """Whole numbers and booleans with gaps keep their kind, and times keep their zone."""
    kind = column.dtype.base_type().__name__
    if column.dtype.is_nested() or kind in ("Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if kind == "Boolean" and column.null_count():
        return pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), column.is_null().to_numpy())
    if kind == "Enum":
        return pd.Categorical(column.cast(str).to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.cast(str).to_numpy())
    if kind == "Date":
        return column.to_numpy().astype("datetime64[s]")
    if kind == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone).array
    return column.to_numpy()


# Any table as a pandas frame.


TAKES_NAMES_ONLY = "genriesz_df: the rows are elsewhere"
HAS_NO_INDEX = "genriesz_df: the index is not the user's"


def is_partitioned(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(data, "npartitions")


def empty_frame_of(partitioned: Any) -> pd.DataFrame:
    """A Dask frame's columns and dtypes, with no rows."""
    frame = partitioned._meta.copy()
    frame.attrs = {TAKES_NAMES_ONLY: True}
    return frame


def as_frame(data: Any, keyword: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    frame = _converted(data, keyword)
    if not (isinstance(data, Mapping) and any(isinstance(column, pd.Series) for column in data.values())):
        frame.attrs[HAS_NO_INDEX] = True
    return frame


def as_column(values: Any) -> Any:
    """A polars or Arrow column as an array that pandas can hold, and anything else as it is."""
    if hasattr(values, "columns") or hasattr(values, "schema"):
        return values
    if is_polars(values) and hasattr(values, "dtype"):
        return from_polars(values)
    return from_arrow_array(values) if is_arrow(values) else values


def _converted(data: Any, keyword: str) -> pd.DataFrame:
    if is_polars(data) and hasattr(data, "collect"):
        data = data.collect()
    if is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()}, copy=False)
    if is_partitioned(data):
        raise DataError(f"{keyword}= is a Dask frame, and this needs the rows in memory. Call .compute() first.")
    if is_arrow(data) and not is_polars(data):
        return from_arrow_table(data, keyword)
    if isinstance(data, Mapping):
        data = {name: as_column(values) for name, values in data.items()}
    elif not (isinstance(data, np.ndarray) and data.dtype.names):
        raise DataError(
            f"{keyword}= must be a pandas or polars frame, an Arrow table, stream or dataset, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(f"{keyword}= does not make a table: {error}. Give columns of one length.") from None
