"""The zip file: written whole or not at all, and read with every member checked."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from functools import partial
from typing import Any

import numpy as np

from ..._version import __version__
from ...core.errors import GRRError, MissingExtraError
from ...core.files import replacing
from ...core.matrices import Array
from ..collection import ResultSet
from ..weighting import Weighting
from . import registry
from .graph import Decoder, Encoder
from .scalars import NotPlain

FORMAT = "genriesz_df"
HEADER, NODES = "genriesz_df.json", "nodes.json"
TRIAL_BYTES = 1 << 16
TABLE_SUFFIXES = (".txt", ".md", ".html", ".htm", ".tex", ".csv", ".tsv", ".xlsx", ".xls", ".docx", ".doc", ".rtf")
FIGURE_SUFFIXES = (".pdf", ".png", ".svg", ".eps", ".ps", ".pgf", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".webp")


def save(result: Weighting | ResultSet, path: str | os.PathLike[str]) -> None:
    """Write a result, the weights of `grr.balance` or a `ResultSet`. A failure leaves an older file as it was."""
    if not isinstance(result, (Weighting, ResultSet)):
        raise GRRError(f"save() takes a result of genriesz_df, not {type(result).__name__}.")
    name, encoder = _file_name(path), Encoder()
    _refuse_exhibit(name, has_estimates=type(result) is not Weighting)
    for one in result.values() if isinstance(result, ResultSet) else [result]:
        one._require_in_memory("save()")
    try:
        root = encoder.encode(result)
    except NotPlain as error:
        raise GRRError(
            f"This result holds {error}, and a file holds only plain data. If that is in the data's index, fit on "
            "data.reset_index(drop=True). Or use pickle."
        ) from None
    header = {"format": FORMAT, "version": registry.VERSION, "written_by": __version__}
    with replacing(name, example="result.grr") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))
        written: dict[tuple[Any, ...], str] = {}
        for node, array in encoder.arrays:
            node["fields"]["file"] = _write_array(archive, array, written)
        text = json.dumps({"root": root, "nodes": encoder.nodes}, allow_nan=False, separators=(",", ":"))
        archive.writestr(zipfile.ZipInfo(NODES), text, zipfile.ZIP_DEFLATED)


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save` wrote, in this release or any earlier one. Loading runs no code from the file."""
    name = _file_name(path)
    with open(name, "rb") as file:
        start = file.read(64)
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, name, start)
        except (_Refused, MissingExtraError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib, json, numpy and pandas each have their own
            if not _starts_as_ours(start) and isinstance(error, zipfile.BadZipFile):
                raise _foreign(name, start) from None
            raise GRRError(
                f"{name!r} is damaged or cut short ({error}). Copy it again from its source, or fit and save again."
            ) from error


class _Refused(GRRError):
    """A sound file that this release cannot open."""


def _read(archive: zipfile.ZipFile, name: str, start: bytes) -> Any:
    if HEADER not in archive.namelist() and not _starts_as_ours(start):
        raise _foreign(name, start)
    header = json.loads(archive.read(HEADER))
    if header["format"] != FORMAT:
        raise _foreign(name, start)
    version = header["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > registry.VERSION:
        raise _Refused(
            f"{name!r} was saved by genriesz_df {header.get('written_by')} in format version {version}, and this "
            f"release ({__version__}) reads up to version {registry.VERSION}. Upgrade genriesz_df."
        )
    document = json.loads(archive.read(NODES))
    for older in range(version, registry.VERSION):
        registry.MIGRATIONS[older](document["nodes"])
    result = Decoder(document["nodes"], partial(_read_array, archive)).decode(document["root"])
    if not isinstance(result, (Weighting, ResultSet)):
        raise ValueError("it holds no result")
    return result


def _starts_as_ours(start: bytes) -> bool:
    """A zip's first member has its name at byte 30, where it survives the loss of the file's end."""
    return start[30:].startswith(HEADER.encode())


def _foreign(name: str, start: bytes) -> GRRError:
    if not start:
        return _Refused(f"{name!r} is empty. Copy it again from its source, or fit and save again.")
    hint = " It looks like a pickle: if you trust it, use pickle.load." if start.startswith(b"\x80") else ""
    return _Refused(f"{name!r} is not a saved result of genriesz_df. grr.load opens what result.save() wrote.{hint}")


def _file_name(path: Any) -> str:
    if not isinstance(path, (str, os.PathLike)):
        raise GRRError(f"path must be the name of a file, such as 'result.grr', not {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))


def _refuse_exhibit(name: str, has_estimates: bool) -> None:
    """Under a table's or a figure's name, row-level data would replace it, and be passed on in its place."""
    table, plot = ("table", "plot") if has_estimates else ("balance_table", "plot_balance")
    if name.lower().endswith(TABLE_SUFFIXES):
        what, call = "table", f"grr.{table}(result).save"
    elif name.lower().endswith(FIGURE_SUFFIXES):
        what, call = "figure", f"result.{plot}().figure.savefig"
    else:
        return
    raise GRRError(
        f"{name!r} is the name of a {what}, and save() writes the whole result, with its rows of data, for grr.load. "
        f"For a {what}, use {call}({name!r}). To keep the result, use a name such as 'result.grr'."
    )


def _write_array(archive: zipfile.ZipFile, array: Array, written: dict[tuple[Any, ...], str]) -> str:
    """The member that holds `array`. Equal arrays, such as several outcomes' columns, share one."""
    by_column = array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1])  # kept, since sums round by it
    array = np.asarray(array, order="F" if by_column else "C")
    raw = array.ravel(order="K").view(np.uint8)
    key = (array.dtype.str, array.shape, by_column, hashlib.sha256(raw.data).digest())
    if key not in written:
        member = zipfile.ZipInfo(f"arrays/{len(written)}.npy")
        trial = raw[:: max(1, len(raw) // TRIAL_BYTES) | 1].tobytes()
        if len(raw) < TRIAL_BYTES or len(zlib.compress(trial, 1)) < 0.5 * len(trial):  # measurements hardly shrink
            member.compress_type = zipfile.ZIP_DEFLATED
        with archive.open(member, "w", force_zip64=len(raw) > 1 << 30) as stream:
            np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)
        written[key] = member.filename
    return written[key]


def _read_array(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        # The checksum is tested only at a member's end, so the header must lead exactly there.
        start = io.BytesIO(stream.read(1024))
        np.lib.format.read_magic(start)
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
        if dtype.hasobject or start.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(member).file_size:
            raise ValueError(f"{member} is not a plain array of its stated size")
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
