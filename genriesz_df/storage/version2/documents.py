"""The two JSON members: the reported numbers, and all that stands behind them."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from dataclasses import replace

from ...record.record import Record
from ..archive import ArchiveReader, ArchiveWriter
from ..small_cells import without_small_cells
from ..values import ValueReader, ValueWriter
from ..without_rows import without_rows
from .arrays import ArrayReader, ArrayWriter
from .designs import with_listed_columns
from .records import read_record, write_record
from .reported import read_reported, write_reported
from .scores import ScoreWriter, read_scores

ESTIMATES = "estimates.json"
RESULTS = "results.json"


def write(archive: ArchiveWriter, records: Sequence[Record], rows: bool, is_family: bool) -> None:
    arrays = ArrayWriter(archive)
    scores = ScoreWriter(arrays)
    values = ValueWriter(arrays.add)
    if not rows:
        records = without_small_cells(records)
    archive.write_json(ESTIMATES, [write_reported(record) for record in records])
    kept = [without_rows(record) if record.has_rows and not rows else record for record in records]
    results = [write_record(record, arrays, scores, values) for record in kept]
    arrays.finish()
    document = {
        "is_result_set": is_family,
        "results": results,
        "scores": scores.table,
        "arrays": arrays.table,
        "nodes": values.nodes,
    }
    archive.write_json(RESULTS, document)


def read(zipped: zipfile.ZipFile, version: int) -> tuple[list[Record], bool]:
    archive = ArchiveReader(zipped)
    document = archive.read_json(RESULTS)
    arrays = ArrayReader(archive, document["arrays"])
    scores = {number: read_scores(stored, arrays) for number, stored in enumerate(document["scores"])}
    # The user gets an index back, so its arrays are its own.
    values = ValueReader(document["nodes"], {"array": lambda number: arrays[number].copy()})
    records = [read_record(stored, arrays, scores, values) for stored in document["results"]]
    if version == 2:
        records = [replace(record, fits=tuple(map(with_listed_columns, record.fits))) for record in records]
    for record, reported in zip(records, archive.read_json(ESTIMATES), strict=True):
        if record.covariance is not None:
            record.inferences.update(read_reported(reported, record))
    return records, bool(document["is_result_set"])
