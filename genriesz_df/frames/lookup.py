"""A frame's columns by name, and why a name is not among them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .. import messages
from ..core.errors import DataError, listed, shown, suggestion
from ..core.notices import Log
from .arrow_columns import decoded
from .sources import HAS_NO_INDEX


def column_names(frame: pd.DataFrame) -> list[Any]:
    """The names, with a multi-level name such as ('y', '') read as 'y'."""
    if isinstance(frame.columns, pd.MultiIndex):
        return [name[0] if all(part == "" for part in name[1:]) else name for name in frame.columns]
    return frame.columns.tolist()


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if isinstance(frame.columns, pd.MultiIndex) or not frame.columns.is_unique:
        places = [place for place, other in enumerate(column_names(frame)) if other == name]
        if len(places) > 1:
            in_pandas = ", or keep the first with data.loc[:, ~data.columns.duplicated()]"
            way_out = "" if frame.attrs.get(HAS_NO_INDEX) else in_pandas
            raise DataError(f"The data have {len(places)} columns named {name!r}. Rename them{way_out}.")
        if places:
            return decoded(frame.iloc[:, places[0]])
    elif name in frame.columns:
        return decoded(frame[name])
    if name in frame.index.names:
        return decoded(pd.Series(frame.index.get_level_values(name), index=frame.index))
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
    cells = [cell for _, column in top.iloc[:, :50].items() for cell in decoded(column).to_numpy(object)]
    header_in_rows = any(wanted in str(cell) for cell in [*cells, *top.index])
    is_near = suggestion(wanted, [name for name in names if not name.startswith("Unnamed:")])
    is_header = wanted in map(str, cells) and unnamed
    if is_header or (not is_near and (unnamed > 1 or (unnamed and len(names) <= 2) or header_in_rows)):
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
        log.tell(messages.shifted_columns(column=shown(last.name), index_value=shown(index[0])))
