"""The numbers that a result reported, which any program can read and no later release computes again."""

from __future__ import annotations

import numpy as np

from ...inference.intervals import Inference
from ...record.record import Record, Table
from .arrays import ArrayReader, ArrayWriter
from .numbers import Json, read_number, read_numbers, write_number, write_numbers

MOST_EFFECTS_IN_TEXT = 100  # a larger covariance goes among the arrays, since parsing it would outlast the fit
OTHER_TABLES: dict[str, Table] = {"arm_means": "means", "stages": "stages"}


def write_reported(record: Record, arrays: ArrayWriter) -> Json | None:
    if record.covariance is None:
        return None
    estimators = record.reported.by_estimator
    others = {
        key: None if getattr(record, table) is None else _write_table(record.inference(table), arrays)
        for key, table in OTHER_TABLES.items()
    }
    return {
        "outcome": record.description.outcome,
        "estimator": record.estimator,
        "cov_type": record.cov_type,
        "effects": {name: _write_table(record.inference("effects", name), arrays) for name in estimators},
        **others,
    }


def read_reported(stored: Json, arrays: ArrayReader) -> dict[tuple[Table, str], Inference]:
    inferences: dict[tuple[Table, str], Inference] = {
        ("effects", estimator): _read_table(table, arrays) for estimator, table in stored["effects"].items()
    }
    for key, table in OTHER_TABLES.items():
        if stored[key] is not None:
            inferences[table, stored["estimator"]] = _read_table(stored[key], arrays)
    return inferences


def _write_table(inference: Inference, arrays: ArrayWriter) -> Json:
    is_small = len(inference.names) <= MOST_EFFECTS_IN_TEXT
    return {
        "names": inference.names,
        "estimates": write_numbers(inference.values),
        "std_errors": write_numbers(inference.errors),
        "covariance": write_numbers(inference.covariance) if is_small else arrays.covariance(inference.covariance),
        "degrees_of_freedom": write_number(inference.degrees_of_freedom),
        "degrees_by_effect": None
        if inference.by_effect is None
        else [write_number(one) for one in inference.by_effect],
        "was_indefinite": inference.was_indefinite,
    }


def _read_table(stored: Json, arrays: ArrayReader) -> Inference:
    covariance = stored["covariance"]
    by_effect = stored["degrees_by_effect"]
    degrees_of_freedom = read_number(stored["degrees_of_freedom"], null=np.inf)
    return Inference(
        names=tuple(stored["names"]),
        values=read_numbers(stored["estimates"]),
        covariance=read_numbers(covariance) if isinstance(covariance, list) else arrays.covariance(covariance),
        degrees_of_freedom=int(degrees_of_freedom) if degrees_of_freedom.is_integer() else degrees_of_freedom,
        was_indefinite=bool(stored["was_indefinite"]),
        by_effect=None if by_effect is None else np.array([read_number(one, null=np.inf) for one in by_effect]),
    )
