"""Any table as a pandas frame, and its columns by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, listed, shown, suggestion
from ..notices.log import Log

_TAKES_NAMES_ONLY = "genriesz_df: the rows are elsewhere"
_HAS_NO_INDEX = "genriesz_df: the index is not the user's"


def is_partitioned(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "npartitions")


def empty_frame_of(partitioned: Any) -> pd.DataFrame:
    """A Dask frame's columns and dtypes, with no rows."""
    frame = partitioned._meta.copy()
    frame.attrs = {_TAKES_NAMES_ONLY: True}
    return frame


def as_frame(data: Any, keyword: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    frame = _converted(data, keyword)
    if not (isinstance(data, Mapping) and any(isinstance(column, pd.Series) for column in data.values())):
        frame.attrs[_HAS_NO_INDEX] = True
    return frame


def _converted(data: Any, keyword: str) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()}, copy=False)
    if library == "pyarrow" and hasattr(data, "schema"):
        return _from_arrow(data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise DataError(f"{keyword}= does not make a table: {error}. Give columns of one length.") from None
    if is_partitioned(data):
        raise DataError(f"{keyword}= is a Dask frame, which only ate, att, atc and ame take. Call .compute() first.")
    raise DataError(
        f"{keyword}= must be a pandas or polars frame, an Arrow table or a dict of columns, not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    """Column by column, so that pyarrow is not needed and whole numbers with gaps stay whole."""
    kind = str(column.dtype)
    if column.dtype.is_integer() and column.null_count() and "128" not in kind:
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if kind.startswith("Enum"):
        return pd.Categorical(column.cast(str).to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if kind.startswith("Categorical"):
        return pd.Categorical(column.cast(str).to_numpy())
    if column.dtype.is_nested() or "128" in kind:
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def _from_arrow(table: Any) -> pd.DataFrame:
    names = table.schema.names
    if len(set(names)) == len(names):
        return table.to_pandas(types_mapper=_kept_in_arrow)
    numbered = table.rename_columns([str(place) for place in range(len(names))])
    return numbered.to_pandas(types_mapper=_kept_in_arrow, ignore_metadata=True).set_axis(names, axis=1)


def _kept_in_arrow(kind: Any) -> Any:
    """Whole numbers with gaps stay whole, and a date that Python cannot hold does no harm until it is used."""
    return pd.ArrowDtype(kind) if str(kind).startswith(("int", "uint", "date")) else None


def column_names(frame: pd.DataFrame) -> list[Any]:
    """The names, with a multi-level name such as ('y', '') read as 'y'."""
    if isinstance(frame.columns, pd.MultiIndex):
        return [name[0] if all(part == "" for part in name[1:]) else name for name in frame.columns]
    return frame.columns.tolist()


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if isinstance(frame.columns, pd.MultiIndex) or not frame.columns.is_unique:
        places = [place for place, other in enumerate(column_names(frame)) if other == name]
        if len(places) > 1:
            raise DataError(
                f"The data have {len(places)} columns named {name!r}. Rename them, or keep the first with "
                "data.loc[:, ~data.columns.duplicated()]."
            )
        if places:
            return frame.iloc[:, places[0]]
    elif name in frame.columns:
        return frame[name]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    raise missing_column(frame, name)


def counts_rows(name: str, column: pd.Series) -> bool:
    """Whether a column is a saved index, or 1, 2, 3 and so on."""
    if name == "Unnamed: 0":
        return True
    if column.dtype.kind not in "iu" or len(column) < 20 or column.hasnans:
        return False
    return int(column.iloc[-1]) - int(column.iloc[0]) == len(column) - 1 and bool(column.diff().iloc[1:].eq(1).all())


def missing_column(frame: pd.DataFrame, name: str) -> DataError:
    names = column_names(frame)
    for other in names:
        if not isinstance(other, str) and (str(other) == name or (isinstance(other, tuple) and name in other)):
            return unnamed_column(other)
    if name in ("TRUE", "FALSE"):
        return DataError(f"The data have no column {name!r}. For R's {name}, write {name.title()}.")
    texts = [other for other in names if isinstance(other, str)]
    hint = _misread_file(frame, texts, name) or suggestion(name, texts) or f" The columns are {listed(names, most=12)}."
    return DataError(f"The data have no column {name!r}.{hint}")


def unnamed_column(name: Any) -> DataError:
    mend = "['_'.join(map(str, name)) for name in data.columns]" if isinstance(name, tuple) else "data.columns.map(str)"
    return DataError(f"The name of column {shown(name)} is not plain text. Rename with data.columns = {mend}.")


def _misread_file(frame: pd.DataFrame, names: list[str], wanted: str) -> str:
    if len(names) <= 2 and names and names[0].lower().startswith("sep="):
        return f" The header is {names[0]!r}, which names the separator: read the file with that sep= and skiprows=1."
    for separator in (";", "\t", "|", ","):
        if len(names) == 1 and separator in names[0] and wanted.lower() in names[0].lower():
            decimals = "" if separator == "," else ", with decimal=',' if the numbers have decimal commas"
            return (
                f" The only column is {names[0][:60]!r}, so the file was read with the wrong separator: "
                f"use read_csv(..., sep={separator!r}){decimals}."
            )
    unnamed = sum(name.startswith("Unnamed:") for name in names)
    top = frame.head(10)
    header_in_rows = any(wanted in str(cell) for cell in [*top.iloc[:, :50].to_numpy(object).ravel(), *top.index])
    if not suggestion(wanted, names) and (unnamed > 1 or (unnamed and len(names) <= 2) or header_in_rows):
        return (
            f" The columns are {listed(names)}, so the file probably has a title or empty rows above its header: "
            "read it with skiprows= or header=."
        )
    if len(names) == 1 and any(separator in names[0] for separator in ";\t"):
        return f" The only column is {names[0][:60]!r}: the separator is probably wrong. Set read_csv's sep=."
    if len(names) <= 2 and len(frame) <= 10 and not suggestion(wanted, names):
        return f" The columns are {listed(names)}: if this is a workbook's cover sheet, set read_excel's sheet_name=."
    return ""


def warn_if_shifted(frame: pd.DataFrame, log: Log) -> None:
    """When rows end in a separator and the header does not, read_csv moves every name one column along."""
    index = frame.index
    if index.names != [None] or index.dtype.kind in "iumM" or not frame.size:
        return
    last = frame.iloc[:, -1]
    if last.dtype == float and np.isnan(last.iloc[0]) and last.isna().all():
        log.warn(
            f"The last column, {shown(last.name)}, is empty, and the index holds values such as {shown(index[0])}. If "
            "the file's rows end in a separator, every column has the wrong name: use read_csv(..., index_col=False)."
        )


def aligned(frame: pd.DataFrame, values: Any, name: str) -> pd.Series:
    """The user's Series, aligned on the frame's index, or their array, taken in the rows' order."""
    if is_partitioned(values) or frame.attrs.get(_TAKES_NAMES_ONLY):
        raise DataError(
            f"With Dask, {name} must name a column, and not be a Series or an array. Add it with .assign()."
        )
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if values.index.equals(frame.index):
            return values
        if frame.attrs.get(_HAS_NO_INDEX):
            raise DataError(
                f"{name} is a Series with an index of its own, and the data have none to align it on. Make it a column "
                "of the data, or pass .to_numpy() if its rows are in the same order."
            )
        if not values.index.is_unique or not frame.index.isin(values.index).all():
            raise DataError(
                f"{name} is a Series whose index does not match the data's. Make it a column of the data, "
                "or pass .to_numpy() if its rows are in the same order."
            )
        return values.reindex(frame.index)
    if type(values).__module__.startswith("polars") and hasattr(values, "null_count"):
        values = _from_polars(values)
    if isinstance(values, (list, tuple)):
        values = pd.Series(values, dtype=object).array  # numpy would turn None among text into 'None'
    elif not isinstance(values, (pd.Index, pd.api.extensions.ExtensionArray, np.ma.MaskedArray)):
        values = np.asarray(values)
    if values.shape != (len(frame),):
        if values.ndim == 1 and len(values) > 1 and all(isinstance(one, str) and one in frame for one in values):
            raise DataError(f"{name} takes one column. To combine several, pass data.groupby({list(values)}).ngroup().")
        raise DataError(
            f"{name} has shape {values.shape}, and the data have {len(frame):,} rows. "
            "Give a column's name, or one value for each row."
        )
    return pd.Series(values, index=frame.index)
