"""The numbers that a result reported, which any program can read and no later release computes again."""

from __future__ import annotations

import numpy as np

from ...core.deferred import Deferred
from ...core.matrices import Array
from ...inference.intervals import Inference, deferred_covariance
from ...record.record import Record, Table
from .numbers import Json, read_number, read_numbers, write_number, write_numbers

MOST_EFFECTS_IN_TEXT = 100  # a larger covariance is left to the scores, since it grows with the square of the effects
OTHER_TABLES: dict[str, Table] = {"arm_means": "means", "stages": "stages"}


def write_reported(record: Record) -> Json | None:
    if record.covariance is None:
        return None
    estimators = record.reported.by_estimator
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
    }


def read_reported(stored: Json, record: Record) -> dict[tuple[Table, str], Inference]:
    assert record.covariance is not None
    tables: dict[tuple[Table, str], Json] = {("effects", name): table for name, table in stored["effects"].items()}
    for key, table in OTHER_TABLES.items():
        if stored[key] is not None:
            tables[table, stored["estimator"]] = stored[key]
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
    by_effect = stored["degrees_by_effect"]
    degrees_of_freedom = read_number(stored["degrees_of_freedom"], null=np.inf)
    return Inference(
        names=tuple(stored["names"]),
        values=read_numbers(stored["estimates"]),
        variances=variances,
        joint=joint,
        degrees_of_freedom=int(degrees_of_freedom) if degrees_of_freedom.is_integer() else degrees_of_freedom,
        was_indefinite=bool(stored["was_indefinite"]),
        by_effect=None if by_effect is None else np.array([read_number(one, null=np.inf) for one in by_effect]),
    )
