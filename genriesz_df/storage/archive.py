"""The members of the zip, each with a digest."""

from __future__ import annotations

import hashlib
import json
import zipfile
import zlib
from typing import Any

import numpy as np

HEADER = "genriesz_df.json"
DIGESTS = "sha256.json"
TRIAL_BYTES = 1 << 12  # at each of several places in a member
TRIALS = 16
SMALL_BYTES = 1 << 22


class ArchiveWriter:
    """Members carry no date, so that the same result gives the same bytes."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._digests: dict[str, str] = {}

    def write_header(self, header: dict[str, Any]) -> None:
        self._write(HEADER, json.dumps(header).encode(), compress=False)

    def write_json(self, name: str, document: Any) -> None:
        text = json.dumps(document, allow_nan=False, separators=(",", ":"), default=np.generic.item)
        self._write(name, text.encode(), compress=True)

    def write_bytes(self, name: str, content: bytes | bytearray) -> None:
        self._write(name, content, compress=len(content) < SMALL_BYTES or _shrinks_by_half(content))

    def write_digests(self) -> None:
        self._archive.writestr(zipfile.ZipInfo(DIGESTS), json.dumps(self._digests, indent=1))

    def _write(self, name: str, content: bytes | bytearray, compress: bool) -> None:
        self._digests[name] = hashlib.sha256(content).hexdigest()
        method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        self._archive.writestr(zipfile.ZipInfo(name), content, method, compresslevel=3)


def _shrinks_by_half(content: bytes | bytearray) -> bool:
    """Dummies do. Measurements hardly shrink, and would only take time."""
    trial = b"".join(content[start : start + TRIAL_BYTES] for start in range(0, len(content), len(content) // TRIALS))
    return len(zlib.compress(trial, 1)) < len(trial) / 2


class ArchiveReader:
    """A zip's own checksums are made afresh by any tool that edits it. The digests are not."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._digests: dict[str, str] = json.loads(archive.read(DIGESTS))
        self.sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
        if strays := self.sizes.keys() ^ {*self._digests, DIGESTS}:
            raise ValueError(f"its members differ from their list in {min(strays)}")
        self.read(HEADER)

    def read(self, name: str) -> bytes:
        content = self._archive.read(name)
        if hashlib.sha256(content).hexdigest() != self._digests[name]:
            raise ValueError(f"{name} does not match its digest")
        return content

    def read_json(self, name: str) -> Any:
        return json.loads(self.read(name))
