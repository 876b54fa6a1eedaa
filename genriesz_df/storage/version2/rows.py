"""A fit's weights and predictions by row. Blocks are written as one, which is sorted by side as each of them is."""

from __future__ import annotations

from typing import Any

from ...record.fit import Fit
from ...record.rows import PredictedRows, WeightedRows
from .arrays import ArrayReader, ArrayWriter
from .numbers import Json


def write_rows(fit: Fit, arrays: ArrayWriter) -> Json:
    assert fit.predictions is not None
    blocks = fit.predictions.collect()
    rows = fit.held_rows()  # whose columns are the balance table's
    sides = fit.target.sides

    def by_side(by_block: list[Any]) -> list[Any]:
        if not getattr(by_block[0], "ndim", 0):  # None, or one number for all rows
            return by_block
        return [values[own.of_side(side)] for side in range(sides) for values, own in zip(by_block, rows)]

    def joined(by_block: list[Any]) -> int | None:
        return arrays.joined(by_side(by_block))

    return {
        "position": joined([own.position for own in rows]),
        "sampling_weight": joined([own.weight for own in rows]),
        "side": joined([own.side for own in rows]),
        "target_share": joined([own.share for own in rows]),
        "fold": joined([own.fold for own in rows]),
        # One side's rows of these two come again, as a model's loading and its features.
        "riesz_weight": arrays.joined(by_side([own.omega for own in rows]), parts=sides),
        "design": arrays.matrix(by_side([own.columns for own in rows]), parts=sides),
        "outcome": joined([block.outcome for block in blocks]),
        "prediction": joined([block.gamma for block in blocks]),
        "prediction_by_arm": joined([block.gamma_by_arm for block in blocks]),
        "functional_of_prediction": joined([block.m_gamma for block in blocks]),
        "functional_of_representer": joined([block.m_alpha for block in blocks]),
    }


def read_rows(stored: Json, arrays: ArrayReader) -> PredictedRows:
    rows = WeightedRows(
        position=arrays[stored["position"]],
        weight=arrays[stored["sampling_weight"]],
        side=arrays[stored["side"]],
        share=arrays.by_row(stored["target_share"]),
        omega=arrays[stored["riesz_weight"]],
        columns=arrays.matrix(stored["design"]),
        fold=arrays.optional(stored["fold"]),
    )
    return PredictedRows(
        rows=rows,
        outcome=arrays[stored["outcome"]],
        gamma=arrays[stored["prediction"]],
        gamma_by_arm=arrays[stored["prediction_by_arm"]],
        m_gamma=arrays[stored["functional_of_prediction"]],
        m_alpha=arrays[stored["functional_of_representer"]],
    )
