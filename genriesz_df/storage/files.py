"""Saving and loading: which files are refused, and which version reads the others."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any

from .._version import __version__
from ..core.errors import GRRError, MissingExtraError, check_flag
from ..core.files import replacing
from ..record.record import Record
from . import version1, version2
from .archive import HEADER, ArchiveWriter
from .scalars import NotPlain

FORMAT = "genriesz_df"
VERSION = 3
READERS: dict[int, Callable[[zipfile.ZipFile], tuple[list[Record], bool]]] = {
    1: version1.read,
    2: partial(version2.read, version=2),
    3: partial(version2.read, version=3),
}
TABLE_SUFFIXES = (".txt", ".md", ".html", ".htm", ".tex", ".csv", ".tsv", ".xlsx", ".xls", ".docx", ".doc", ".rtf")
FIGURE_SUFFIXES = (".pdf", ".png", ".svg", ".eps", ".ps", ".pgf", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".webp")


def write_records(
    records: Sequence[Record], path: str | os.PathLike[str], rows: bool | None = None, is_family: bool = False
) -> None:
    """`is_family` marks the outcomes of one formula. A failure leaves an older file as it was."""
    name = _file_name(path)
    _refuse_exhibit(name, has_estimates=records[0].covariance is not None)
    if rows is None:
        rows = records[0].has_rows
    if rows not in (True, False):
        raise GRRError(f"rows={rows!r} must be True, or False for a file without any row's data.")
    if rows:
        records[0].require_rows("save(rows=True)")
    if rows and records[0].row_map is None:
        raise GRRError(
            "A result on a Dask frame does not support save() with its rows. Use save(path, rows=False), or fit on "
            "data.compute()."
        )
    try:
        with replacing(name, example="result.grr") as file:
            with zipfile.ZipFile(file, "w") as zipped:
                archive = ArchiveWriter(zipped)
                archive.write_header({"format": FORMAT, "version": VERSION, "written_by": __version__})
                version2.write(archive, records, bool(rows), is_family)
                archive.write_digests()
            _check_opens(file, name)
    except NotPlain as error:
        raise GRRError(
            f"This result holds {error}, and a file holds only plain data. If that is in the data's index, fit on "
            "data.reset_index(drop=True). Or save with rows=False, or use pickle."
        ) from None


def _check_opens(file: IO[bytes], name: str) -> None:
    """Only reading a file shows that it can be read."""
    try:
        _read(file, name)
    except GRRError as error:
        raise GRRError(
            f"Nothing was saved, because grr.load could not have opened {name!r} ({error.__cause__ or error}). That is "
            "a fault in genriesz_df: please report it, and keep the result with pickle meanwhile."
        ) from error


def read_records(path: str | os.PathLike[str], trust: bool) -> tuple[list[Record], bool]:
    """The records of a file of any version, and whether they are the outcomes of one formula."""
    name = _file_name(path)
    with open(name, "rb") as file:
        records, is_family = _read(file, name)
    return records if check_flag("trust", trust) else list(map(_untrusted, records)), is_family


def _read(file: IO[bytes], name: str) -> tuple[list[Record], bool]:
    file.seek(0)
    start = file.read(64)
    try:
        with zipfile.ZipFile(file) as archive:
            records, is_family = READERS[_version(archive, name, start)](archive)
        version2.check_records(records, is_family)
    except (_Refused, MissingExtraError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, json, numpy and pandas each have their own
        if not _starts_as_ours(start) and isinstance(error, zipfile.BadZipFile):
            raise _foreign(name, start) from None
        raise GRRError(
            f"{name!r} is damaged or cut short, or was edited ({error}). Copy it again from its source, or fit "
            "and save again."
        ) from error
    return records, is_family


def _untrusted(record: Record) -> Record:
    """With a mark on the two parts whose terms may be evaluated again."""
    specification = record.specification and replace(record.specification, is_trusted=False)
    derivation = record.derivation
    if derivation is not None and derivation.projection is not None:
        derivation = replace(derivation, projection=replace(derivation.projection, is_trusted=False))
    marked = replace(record, specification=specification, derivation=derivation)
    marked.inferences.update(record.inferences)
    return marked


class _Refused(GRRError):
    """A sound file that this release cannot open."""


def _version(archive: zipfile.ZipFile, name: str, start: bytes) -> int:
    if HEADER not in archive.namelist() and not _starts_as_ours(start):
        raise _foreign(name, start)
    header = json.loads(archive.read(HEADER))
    if header["format"] != FORMAT:
        raise _foreign(name, start)
    version = header["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise _Refused(
            f"{name!r} was saved by genriesz_df {header.get('written_by')} in format version {version}, and this "
            f"release ({__version__}) reads up to version {VERSION}. Upgrade genriesz_df."
        )
    return version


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
        what = "table"
        call = f"grr.{table}(result).save"
    elif name.lower().endswith(FIGURE_SUFFIXES):
        what = "figure"
        call = f"result.{plot}().figure.savefig"
    else:
        return
    raise GRRError(
        f"{name!r} is the name of a {what}, and save() writes the whole result, for grr.load. "
        f"For a {what}, use {call}({name!r}). To keep the result, use a name such as 'result.grr'."
    )
