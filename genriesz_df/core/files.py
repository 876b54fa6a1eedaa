"""Files that are written whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import IO

from .errors import GRRError


@contextlib.contextmanager
def replacing(name: str, example: str) -> Iterator[IO[bytes]]:
    """A new file beside `name`, which takes its place once it is whole and on the disk."""
    target = os.path.realpath(name)  # a link stays a link
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise GRRError(f"Cannot save to {name!r}: the folder {folder!r} does not exist. Create it first.")
    if name.endswith(("/", os.sep)) or (os.path.exists(target) and not os.path.isfile(target)):
        raise GRRError(f"Cannot save to {name!r}, which is a folder or a device. Name a file, such as {example!r}.")
    temporary = os.path.join(folder, f".grr-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "x+b") as file:
            if os.path.exists(target):
                shutil.copymode(target, temporary)  # a private file stays private
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            error.filename = name
        raise
    with contextlib.suppress(OSError):  # Windows and some network drives cannot sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
