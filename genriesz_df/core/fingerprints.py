"""A few sums that tell whether a frame gives the same rows as before, in whatever order and partitions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .errors import DataError, listed
from .label_codes import label_codes, number_codes
from .matrices import Array

MIXER = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)
# Of a sum. A column that is computed after a shuffle, such as a group's mean, may differ in its last digits.
ROUNDING = {8: 1e-11, 4: 1e-7, 2: 1e-3}


@dataclass(frozen=True)
class Fingerprint:
    """`keys` adds up a hash of each row's labels, whole numbers and gaps, and `by_column` one of each column's.

    A float has no hash, but a row of `sums`: its square, and its products with 1, the row's hash and the float before.
    """

    rows: int
    keys: Array
    by_column: Array
    sums: Array

    @classmethod
    def of(cls, part: pd.DataFrame, floats: dict[int, float]) -> Fingerprint:
        """`floats` has the places of those columns."""
        key = np.zeros(len(part), dtype=np.uint64)
        spare = np.empty_like(key)  # on Dask's workers, a new array costs more than the arithmetic in it
        by_column = np.zeros(part.shape[1], dtype=np.uint64)
        finite = []
        for place, (_, column) in enumerate(part.items()):
            if place in floats:
                values, codes = _without_gaps(column)
                finite.append(values)
            else:
                codes = _codes(column)
            if codes is not None:
                codes *= np.uint64(2 * place + 1)  # zero stays zero, as if there were no codes
                _mix(codes, spare)
                by_column[place] = codes.sum()
                key += codes
        _mix(key, spare)
        share = np.right_shift(key, HALF, out=spare) / 2**32
        with np.errstate(all="ignore"):
            sums = [[one @ one, one.sum(), one @ share, one @ last] for last, one in zip([share, *finite], finite)]
        return cls(len(part), key.sum(keepdims=True), by_column, np.reshape(sums, (-1, 4)))

    def __add__(self, other: Fingerprint) -> Fingerprint:
        with np.errstate(all="ignore"):
            sums = self.sums + other.sums
        return Fingerprint(self.rows + other.rows, self.keys + other.keys, self.by_column + other.by_column, sums)


class Watch:
    """Holds each pass over one frame to the first."""

    def __init__(self, empty: pd.DataFrame) -> None:
        self.names = list(empty.columns)
        self.floats = {
            place: ROUNDING.get(getattr(dtype, "itemsize", 8), ROUNDING[8])
            for place, dtype in enumerate(empty.dtypes)
            if dtype.kind == "f"
        }
        self.first: Fingerprint | None = None

    def check(self, found: Fingerprint) -> None:
        self.first = self.first or found
        if change := self._change(self.first, found):
            raise DataError(
                f"The Dask frame's rows changed between two passes over it: {change}. It must give the same rows "
                "each time that it is computed. Seed its random steps, or call data.persist(), or write it to Parquet "
                "first; and leave its files alone while the result is in use."
            )

    def _change(self, first: Fingerprint, found: Fingerprint) -> str:
        if found.rows != first.rows:
            return f"it had {first.rows:,} rows, and then {found.rows:,}"
        places = np.array(list(self.floats), dtype=np.intp)
        rounding = np.array(list(self.floats.values()))
        with np.errstate(all="ignore"):
            size = np.sqrt(np.concatenate([[first.rows], first.sums[:, 0]]))
            others = np.column_stack([size[1:], *[np.full(len(places), size[0])] * 2, size[:-1]])
            allowed = (rounding * size[1:])[:, None] * others
            allowed[1:, 3] *= np.maximum(1, rounding[:-1] / rounding[1:])
            differs = np.abs(found.sums - first.sums) > allowed
        is_changed = found.by_column != first.by_column
        is_changed[places] |= differs[:, :2].any(axis=1)
        if is_changed.any():
            names = [name for name, changed in zip(self.names, is_changed) if changed]
            return f"their number is the same, and the values of {listed(names)} are not"
        return "the same values came in other combinations" * bool(differs.any() or found.keys != first.keys)


def _mix(codes: Array, spare: Array) -> None:
    for _ in range(2):
        codes ^= np.right_shift(codes, HALF, out=spare)
        codes *= MIXER


def _numbers(column: pd.Series) -> Array | None:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy().astype(float, copy=False)
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiub" else None


def _without_gaps(column: pd.Series) -> tuple[Array, Array | None]:
    """Floats with zero for a gap, and codes that mark the gaps if there are any."""
    values = _numbers(column)
    if values is None:  # a partition need not have the dtype that its frame declares
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return values, None
    is_gap = ~np.isfinite(values)
    return np.where(is_gap, 0.0, values), is_gap.astype(np.uint64)


def _codes(column: pd.Series) -> Array:
    """A number for each value, which is the same in any dtype that a shuffle may give the column."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return column.to_numpy().astype(float).view(np.uint64)
    values = _numbers(column)
    if values is not None:
        return number_codes(values)
    if column.dtype.kind in "mM" and isinstance(column.dtype, np.dtype):
        return _codes(pd.Series(column.to_numpy().astype(f"{column.dtype.kind}8[us]").view(np.int64)))
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # containers, which are refused when they are read
        return np.zeros(len(column), dtype=np.uint64)
    if len(distinct) and isinstance(distinct[0], tuple):  # a shuffle on disk makes such containers of them
        return np.zeros(len(column), dtype=np.uint64)
    return np.append(label_codes(distinct), np.array([np.nan]).view(np.uint64))[codes]
