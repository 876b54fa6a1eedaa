"""The two JSON members: the reported numbers, and all that stands behind them."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.blocks import Deferred
from ...core.matrices import Array
from ...inference.intervals import Inference, deferred_covariance
from ...inference.inversion import Inverted
from ...postestimation.review import with_formula_checked
from ...record.record import Record, Table
from ..archive import ArchiveReader, ArchiveWriter
from ..upgrades import with_keys, with_listed_columns
from ..values import ValueReader, ValueWriter
from ..without_rows import on_covariances, without_small_cells
from .arrays import ArrayReader, ArrayWriter, Json, read_number, read_numbers, write_number, write_numbers
from .fields import Reading, Writing
from .schema import RESULT, SCORES

# The numbers that a result reported, which any program can read and no later release computes again.


MOST_EFFECTS_IN_TEXT = 100  # a larger covariance is left to the scores, since it grows with the square of the effects
OTHER_TABLES: dict[str, Table] = {"arm_means": "means", "stages": "stages"}


def write_reported(record: Record) -> Json | None:
    if record.covariance is None:
        return None
    estimators = record.reported.by_estimator
    behind, is_inverted = _behind_inversions(record), isinstance(record.inference(), Inverted)
    is_inverted &= getattr(record, behind) is not None  # a combination's bias needs no other table
    others = {
        key: None if getattr(record, table) is None else _write_table(record.inference(table))
        for key, table in OTHER_TABLES.items()
    }
    return {
        "outcome": record.description.outcome,
        "estimator": record.estimator,
        "cov_type": record.cov_type,
        "effects": {name: _write_table(record.inference("effects", name)) for name in estimators},
        **others,
        "further_tables": {name: _write_table(record.inference(name)) for name in record.further},
        "inverted_from": {name: _write_table(record.inference(behind, name)) for name in estimators if is_inverted},
    }


def _behind_inversions(record: Record) -> Table:
    return "means" if record.stages is None else "stages"


def read_reported(stored: Json, record: Record) -> dict[tuple[Table, str], Inference]:
    assert record.covariance is not None
    tables: dict[tuple[Table, str], Json] = {("effects", name): table for name, table in stored["effects"].items()}
    for key, table in OTHER_TABLES.items():
        if stored[key] is not None:
            tables[table, stored["estimator"]] = stored[key]
    tables |= {(name, stored["estimator"]): table for name, table in stored.get("further_tables", {}).items()}
    tables |= {(_behind_inversions(record), name): table for name, table in stored.get("inverted_from", {}).items()}
    return {
        key: _read_table(table, deferred_covariance(record.splits(*key), record.covariance))
        for key, table in tables.items()
    }


def _write_table(inference: Inference) -> Json:
    is_small = len(inference.names) <= MOST_EFFECTS_IN_TEXT
    return {
        "names": inference.names,
        "estimates": write_numbers(inference.values),
        "std_errors": write_numbers(inference.errors),
        "covariance": write_numbers(inference.covariance) if is_small else None,
        "degrees_of_freedom": write_number(inference.degrees_of_freedom),
        "degrees_by_effect": None
        if inference.by_effect is None
        else [write_number(one) for one in inference.by_effect],
        "was_indefinite": inference.was_indefinite,
    }


def _read_table(stored: Json, from_scores: Deferred[Array]) -> Inference:
    variances = read_numbers(stored["std_errors"]) ** 2
    joint = from_scores
    if (covariance := stored["covariance"]) is not None:
        joint = Deferred.of(read_numbers(covariance))
        if joint.value.shape != (len(stored["names"]),) * 2:
            raise ValueError("the rest of it does not agree with the covariances")
    degrees = stored["degrees_by_effect"] or [stored["degrees_of_freedom"]] * len(stored["names"])
    return Inference(
        names=tuple(stored["names"]),
        values=read_numbers(stored["estimates"]),
        variances=variances,
        joint=joint,
        own_degrees=Deferred.of(np.array([read_number(one, null=np.inf) for one in degrees])),
        was_indefinite=bool(stored["was_indefinite"]),
    )


REPORTS = "estimates.json"
RESULTS = "results.json"


def write(archive: ArchiveWriter, records: Sequence[Record], rows: bool, is_family: bool) -> None:
    arrays = ArrayWriter(archive)
    file = Writing(arrays, ValueWriter(arrays.add))
    records = [with_formula_checked(record) for record in records]
    if not rows:
        records = without_small_cells(records)
    archive.write_json(REPORTS, [write_reported(record) for record in records])
    if not rows:
        records = [RESULT.without_rows(on_covariances(one)) if one.has_rows else one for one in records]
    results = [RESULT.write([record], file) for record in records]
    arrays.finish()
    document = {
        "is_result_set": is_family,
        "results": results,
        "scores": file.scores,
        "arrays": arrays.table,
        "nodes": file.values.nodes,
    }
    archive.write_json(RESULTS, document)


def read(zipped: zipfile.ZipFile, version: int) -> tuple[list[Record], bool]:
    archive = ArchiveReader(zipped)
    document = archive.read_json(RESULTS)
    arrays = ArrayReader(archive, document["arrays"])
    # The user gets an index back, so its arrays are its own.
    file = Reading(arrays, ValueReader(document["nodes"], {"array": lambda number: arrays[number].copy()}))
    file.scores.update(enumerate(SCORES.read(stored, file) for stored in document["scores"]))
    records = [RESULT.read(stored, file) for stored in document["results"]]
    if version == 2:
        records = [replace(record, fits=tuple(map(with_listed_columns, record.fits))) for record in records]
    if any("keys" not in stored["effects"] for stored in document["results"]):
        records = list(map(with_keys, records))
    for record, reported in zip(records, archive.read_json(REPORTS), strict=True):
        if record.covariance is not None:
            record.inferences.update(read_reported(reported, record))
    return records, bool(document["is_result_set"])


def check_records(records: Sequence[Record], is_family: bool) -> None:
    """Of any format, so that a bad file fails as it is loaded and not in some later table."""
    outcomes = {record.description.outcome for record in records}
    if not (len(outcomes) == len(records) > 0 and (is_family or len(records) == 1)):
        raise ValueError("the rest of it does not agree with its outcomes")
    for record in records:
        if not RESULT.is_sound(record, {"seen": set()}) or (record.covariance is not None and not _reports(record)):
            raise ValueError("the rest of it does not agree with its estimates")


def _reports(record: Record) -> bool:
    """Whether the reported numbers are those of the record's effects."""
    for (table, estimator), inference in record.inferences.items():
        shapes = {inference.values.shape, inference.variances.shape, inference.degrees.shape, (len(inference.names),)}
        if inference.names != record.splits(table, estimator)[0].names or len(shapes) > 1:
            return False
    return bool(np.isfinite(record.inference().errors).all())
