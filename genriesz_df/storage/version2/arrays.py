"""Arrays, packed into one stream of bytes in which equal arrays lie once."""

from __future__ import annotations

import hashlib
import math
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...core.matrices import Array, Matrix
from ..archive import ArchiveReader, ArchiveWriter
from ..values import ARRAY_KINDS

# JSON has no NaN and no infinity. Where one of them can occur, null stands for it.


Json = dict[str, Any]


def write_number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def read_number(stored: float | None, null: float) -> float:
    return null if stored is None else float(stored)


def write_numbers(values: Array) -> Any:
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def read_numbers(stored: list[Any]) -> Array:
    return np.array(stored, dtype=float)


MEMBER_BYTES = 1 << 23  # the stream is cut into members of this size
CHUNK_BYTES = 1 << 20  # the most of an array that is copied at once
ALIGNMENT = 8

Content = tuple[str, tuple[int, ...], bytes]  # a type, a shape and a digest


def _member(number: int) -> str:
    return f"arrays/{number}.bin"


class ArrayWriter:
    """Gives each array a number, which is its place in `table`.

    An array comes as pieces that lie one under another, such as one for each block, and is never joined in memory.
    It is stored row by row, so some of its rows, such as one arm's, are an array too.
    """

    def __init__(self, archive: ArchiveWriter) -> None:
        self.table: list[list[Any]] = []
        self._archive = archive
        self._pending = bytearray()
        self._members = 0
        self._offsets: dict[Content, int] = {}
        self._numbers: dict[Content, int] = {}
        self._contents: dict[Hashable, tuple[list[weakref.ref[Array]], Content]] = {}

    def add(self, array: Any) -> int | None:
        return self.joined([array])

    def joined(self, pieces: Sequence[Any], parts: int = 1) -> int | None:
        """A number that holds for every row is stored once, and None not at all.

        The pieces make `parts` runs of equal length, each of which a later array may turn out to be.
        """
        if pieces[0] is None:
            return None
        arrays = [np.asarray(piece) for piece in pieces]
        if arrays[0].ndim == 0:
            arrays = arrays[:1]
        elif len(arrays) > 1:
            dtype = np.result_type(*{array.dtype for array in arrays})
            arrays = [array.astype(dtype, copy=False) for array in arrays]
        content = self._content(arrays)
        if content not in self._numbers:
            if content not in self._offsets:
                self._offsets[content] = self._append(arrays)
            self._numbers[content] = len(self.table)
            self.table.append([content[0], content[1], self._offsets[content]])
            if parts > 1 and arrays[0].ndim:
                self._remember_parts(arrays, parts, self._offsets[content])
        return self._numbers[content]

    def matrix(self, pieces: Sequence[Matrix], parts: int = 1) -> Any:
        if not sparse.issparse(pieces[0]):
            return self.joined(pieces, parts)
        return {
            "width": pieces[0].shape[1],
            "entries": self.joined([piece.data for piece in pieces], parts),
            "entry_columns": self.joined([piece.indices for piece in pieces], parts),
            "entries_by_row": self.joined([np.diff(piece.indptr) for piece in pieces], parts),
        }

    def covariance(self, matrix: Matrix | None) -> Any:
        """If it is dense, its lower triangle alone, row by row, unless rounding has made the upper one differ."""
        if sparse.issparse(matrix):
            return self.matrix([matrix])
        if matrix is None or not np.array_equal(matrix, matrix.T, equal_nan=True):
            return self.add(matrix)
        return self.add(matrix[np.tri(len(matrix), dtype=bool)])

    def finish(self) -> None:
        self._flush(len(self._pending))

    def _remember_parts(self, arrays: list[Array], parts: int, offset: int) -> None:
        length = len(arrays) // parts
        for first in range(0, len(arrays), length):
            run = arrays[first : first + length]
            self._offsets.setdefault(self._content(run), offset)
            offset += sum(array.nbytes for array in run)

    def _content(self, arrays: list[Array]) -> Content:
        """Every estimator and outcome has views of the same design, which is read only for the first of them."""
        if sum(array.nbytes for array in arrays) < CHUNK_BYTES:
            return _content(arrays)
        place = tuple((array.ctypes.data, array.shape, array.strides, array.dtype.str) for array in arrays)
        # Memory that was freed may hold something else by now.
        if place not in self._contents or any(owner() is None for owner in self._contents[place][0]):
            owners = [array.base if isinstance(array.base, np.ndarray) else array for array in arrays]
            self._contents[place] = [weakref.ref(owner) for owner in owners], _content(arrays)
        return self._contents[place][1]

    def _append(self, arrays: list[Array]) -> int:
        self._pending += bytes(-len(self._pending) % ALIGNMENT)
        offset = self._members * MEMBER_BYTES + len(self._pending)
        for chunk in _chunks(arrays):
            self._pending += chunk
            while len(self._pending) >= MEMBER_BYTES:
                self._flush(MEMBER_BYTES)
        return offset

    def _flush(self, size: int) -> None:
        self._archive.write_bytes(_member(self._members), self._pending[:size])
        del self._pending[:size]
        self._members += 1


def _content(arrays: list[Array]) -> Content:
    digest = hashlib.sha256()
    for chunk in _chunks(arrays):
        digest.update(chunk)
    first = arrays[0]
    shape = first.shape if len(arrays) == 1 else (sum(map(len, arrays)), *first.shape[1:])
    return first.dtype.str, shape, digest.digest()


def _chunks(arrays: list[Array]) -> Iterator[bytes]:
    for array in arrays:
        if array.nbytes <= CHUNK_BYTES:
            yield array.tobytes()
            continue
        step = max(1, CHUNK_BYTES * len(array) // array.nbytes)
        for start in range(0, len(array), step):
            yield np.ascontiguousarray(array[start : start + step]).tobytes()


class ArrayReader:
    """Arrays are views of one buffer. They are read-only, since equal ones share their memory."""

    def __init__(self, archive: ArchiveReader, table: list[list[Any]]) -> None:
        stream = _read_stream(archive)
        self.bytes = len(stream)
        dtypes = {name: np.dtype(name) for name in {entry[0] for entry in table}}
        if any(dtype.kind not in ARRAY_KINDS for dtype in dtypes.values()):
            raise ValueError("one of its arrays is not a plain array")
        # numpy refuses an array that reaches past either end of its buffer.
        arrays = (np.ndarray(shape, dtypes[name], stream, offset) for name, shape, offset in table)
        self._arrays: dict[int, Array] = dict(enumerate(arrays))
        self._sparse: dict[Hashable, Matrix] = {}

    def __getitem__(self, number: int) -> Array:
        return self._arrays[number]

    def by_row(self, number: int) -> Array | float:
        array = self._arrays[number]
        return array if array.ndim else float(array)

    def covariance(self, number: Any) -> Matrix:
        stored = self.matrix(number)
        if stored.ndim == 2:
            return stored
        is_lower = np.tri(math.isqrt(2 * len(stored)), dtype=bool)
        matrix = np.empty(is_lower.shape)
        matrix[is_lower] = stored
        matrix.T[is_lower] = stored
        return matrix

    def matrix(self, stored: Any) -> Matrix:
        if not isinstance(stored, dict):
            return self._arrays[stored]
        key = tuple(stored.items())
        if key not in self._sparse:
            lengths = self[stored["entries_by_row"]]
            parts = (self[stored["entries"]], self[stored["entry_columns"]], np.append(0, np.cumsum(lengths)))
            # A copy, since scipy sorts a matrix's entries in place.
            matrix = sparse.csr_matrix(parts, shape=(len(lengths), stored["width"]), copy=True)
            matrix.check_format(full_check=True)  # its products trust the indices
            self._sparse[key] = matrix
        return self._sparse[key]


def _read_stream(archive: ArchiveReader) -> Array:
    members = [_member(number) for number in range(sum(name.startswith("arrays/") for name in archive.sizes))]
    if any(archive.sizes[name] > MEMBER_BYTES for name in members):
        raise ValueError("a member of its arrays is too large")
    stream = np.empty(sum(archive.sizes[name] for name in members), dtype=np.uint8)
    start = 0
    for name in members:
        stream[start : start + archive.sizes[name]] = np.frombuffer(archive.read(name), dtype=np.uint8)
        start += archive.sizes[name]
    stream.flags.writeable = False
    return stream
